#pragma once

#include <SQLiteCpp/Statement.h>

#include "base/json.hpp"
#include "storage/database.hpp"

namespace mcpcanary::storage {

/// A prepared statement that binds the project's own types. Values only ever reach SQL as parameters.
class Query {
 public:
  Query(Database& database, const char* sql) : statement_(database, sql) {}

  template <class... Values>
  Query& with(const Values&... values) {
    statement_.reset();
    [[maybe_unused]] int index = 0;
    (bind(++index, values), ...);
    return *this;
  }

  /// Gives the number of rows changed.
  int run() { return statement_.exec(); }
  bool next_row() { return statement_.executeStep(); }

  std::string text(int column) { return statement_.getColumn(column).getString(); }
  std::int64_t integer(int column) { return statement_.getColumn(column).getInt64(); }
  double real(int column) { return statement_.getColumn(column).getDouble(); }
  Json json(int column) { return Json::parse(text(column)); }
  Time time(int column) { return Time(Duration(integer(column))); }
  std::optional<Time> optional_time(int column) {
    return statement_.isColumnNull(column) ? std::nullopt : std::optional(time(column));
  }

 private:
  template <class Value>
  void bind(int index, const Value& value) {
    if constexpr (std::is_same_v<Value, Time>) {
      statement_.bind(index, value.time_since_epoch().count());
    } else if constexpr (std::is_same_v<Value, std::optional<Time>>) {
      value ? bind(index, *value) : statement_.bind(index);
    } else if constexpr (std::is_same_v<Value, Json>) {
      statement_.bind(index, dump(value));
    } else if constexpr (NamedEnum<Value>) {
      statement_.bind(index, name_of(value));
    } else {
      statement_.bind(index, value);
    }
  }

  SQLite::Statement statement_;
};

}  // namespace mcpcanary::storage
