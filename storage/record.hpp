#pragma once

#include "base/json.hpp"

// A record is stored as a JSON object. Its `stored_fields` spells out the name of each member there, so that renaming
// one in C++ cannot change the format. A member that the object lacks keeps its default.

namespace mcpcanary {

/// Lets one `stored_fields` serve a constant record and a mutable one.
template <class Given, class Record>
concept RecordOf = std::same_as<std::remove_const_t<Given>, Record>;

struct FieldWriter {
  Json& object;

  template <class Value>
  void operator()(const char* name, const Value& value) const {
    object[name] = value;
  }
  /// For a member that most records do not need. It is left out while it has its type's default.
  template <class Value>
  void unless_empty(const char* name, const Value& value) const {
    if (value != Value()) object[name] = value;
  }
};

struct FieldReader {
  const Json& object;

  template <class Value>
  void operator()(const char* name, Value& value) const {
    if (const auto found = object.find(name); found != object.end()) found->get_to(value);
  }
  template <class Value>
  void unless_empty(const char* name, Value& value) const {
    (*this)(name, value);
  }
};

template <class Record>
concept StoredRecord = requires(const Record& record, FieldWriter field) {
  stored_fields(record, field);
};

template <StoredRecord Record>
void to_json(Json& object, const Record& record) {
  object = Json::object();
  stored_fields(record, FieldWriter{object});
}

template <StoredRecord Record>
void from_json(const Json& object, Record& record) {
  stored_fields(record, FieldReader{object});
}

}  // namespace mcpcanary
