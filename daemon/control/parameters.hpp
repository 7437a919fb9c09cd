#pragma once

#include <set>

#include "base/json.hpp"
#include "base/text.hpp"
#include "config/settings.hpp"

namespace mcpcanary::control {

/// Who asked for a change, and why. Either may be empty.
struct Author {
  std::string by;
  std::string comment;
};

/// Reads a call's query and the members of its JSON body, and keeps the first complaint about them.
class Parameters {
 public:
  explicit Parameters(Fields query, Json body = Json::object(), std::int64_t path_id = -1)
      : id(path_id), query_(std::move(query)), body_(std::move(body)) {}

  /// Whether the body has this member, even as null.
  bool has_member(const char* name) const { return body_.contains(name); }
  std::string text(const char* name);
  /// A list, one text, or a parameter that is repeated.
  std::vector<std::string> texts(const char* name);
  bool flag(const char* name);
  /// An object, or texts such as "team=ml".
  Labels labels(const char* name);
  std::int64_t number(const char* name, std::int64_t fallback, std::int64_t least);
  /// A member of the body that holds an id.
  std::optional<std::int64_t> id_at(const char* name);
  std::optional<Time> time(const char* name);
  std::string choice(const char* name, const std::vector<std::string>& allowed);
  template <NamedEnum Enum>
  std::optional<Enum> named(const char* name) {
    return from_name<Enum>(choice(name, names_of<Enum>()));
  }
  Author author();

  void complain(std::string message);
  /// For a write. Ignoring a filter there could make a silence mute everything.
  void refuse_query();
  /// Call it after the last read, since a member of the body that was not asked for is a mistake too.
  std::optional<std::string> complaint();

  /// The number in the path.
  const std::int64_t id;

 private:
  const Json& take(const char* name);

  Fields query_;
  Json body_;
  std::vector<std::string> known_;
  std::optional<std::string> complaint_;
};

}  // namespace mcpcanary::control
