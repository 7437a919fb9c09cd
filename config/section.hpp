#pragma once

#include <functional>
#include <set>

#include "base/text.hpp"
#include "config/load.hpp"
#include "config/shape.hpp"

namespace mcpcanary {

/// What every section of one file shares.
struct Source {
  std::string file;
  Path folder;
  LoadOptions options;
  Problems& problems;
  /// False for a last good version, which stays in force though a file that it names has gone.
  bool needs_files = options.needs_secrets;
  /// Without `needs_secrets`: how many values were passed over for a variable that is not set.
  std::size_t unset_variables = 0;

  /// For a file that this one leads to.
  Source beside(const Path& other) const { return {other.string(), other.parent_path(), options, problems}; }
};

/// Reads one mapping into typed values. A bad value is recorded and reading goes on, so that all errors show at once.
/// Each `read` leaves its output alone and returns false when the key is absent or wrong.
class Section {
 public:
  /// Runs `read` on the mapping, then reports the keys that it did not ask for. Given a `shape`, it notes there
  /// what each key takes, and also enters the mappings that are absent.
  static void visit(Source& source, const Node& node, const std::string& path, int line,
                    const std::function<void(Section&)>& read, Shape* shape = nullptr);

  bool read(const std::string& key, std::string& out);
  bool read(const std::string& key, bool& out);
  bool read(const std::string& key, int& out, int least = 1);
  bool read(const std::string& key, Duration& out, Duration least = 10ms);
  bool read(const std::string& key, Time& out);
  bool read(const std::string& key, Url& out);
  /// Relative to the configuration file.
  bool read(const std::string& key, Path& out);
  /// Takes `key` or `key_file`.
  bool read(const std::string& key, SecretSource& out);
  /// The same, but the file need not exist yet, as long as its folder does.
  bool read_secret_to_come(const std::string& key, SecretSource& out);
  /// A list, or one value.
  bool read(const std::string& key, std::vector<std::string>& out);
  bool read(const std::string& key, Labels& out);

  bool read_one_of(const std::string& key, std::string& out, const std::vector<std::string>& allowed);
  /// A list, or one value. What is not allowed is reported and left out.
  bool read_some_of(const std::string& key, std::vector<std::string>& out, const std::vector<std::string>& allowed);

  template <NamedEnum Enum>
  bool read(const std::string& key, Enum& out) {
    if (shape_ != nullptr) note(key, Shape::Form::text)->fallback = name_of(out);
    std::string name;
    if ((shape_ == nullptr && take(key) == nullptr) || !read_one_of(key, name, names_of<Enum>())) return false;
    out = *from_name<Enum>(name);
    return true;
  }

  template <class T>
  bool read(const std::string& key, std::optional<T>& out) {
    T value{};
    const bool found = read(key, value);
    if (shape_ != nullptr) shape_->keys[key].fallback.reset();
    if (found) out = value;
    return found;
  }

  bool read_existing_file(const std::string& key, Path& out);
  /// A mapping as JSON text.
  bool read_json(const std::string& key, std::string& out);
  /// Any value as JSON text, with the variables in it expanded.
  bool read_value(const std::string& key, std::string& out);
  void section(const std::string& key, const std::function<void(Section&)>& read);
  void each_item(const std::string& key, const std::function<void(Section&)>& read);

  std::vector<std::string> keys() const;
  bool given(const std::string& key) const;
  /// Also satisfied by `key_file`.
  void require(const std::string& key);
  bool is_mapping(const std::string& key) const;
  /// Whether it is `false` or `off`, which undoes what `defaults` set.
  bool is_off(const std::string& key);
  /// Whether it is given, and not null.
  bool has_content(const std::string& key);
  /// Its text as it stands, with no variable expanded. It may be empty.
  std::string literal(const std::string& key);
  bool expect_one_of(const std::string& key, const std::string& value, const std::vector<std::string>& allowed);
  /// Records a problem at the key's line, or at the section's own. Returns false.
  bool reject(const std::string& key, const std::string& why);
  /// The same, but it is not recorded.
  Problem problem_at(const std::string& key, const std::string& why) const;
  Place place_of(const std::string& key) const;
  /// For when an earlier error leaves it unclear which keys are valid.
  void accept_remaining_keys();
  void ignore(const std::string& key) { known_.insert(key); }
  Source& source() const { return source_; }
  /// The values of the variables that its own keys have used.
  const std::vector<Secret>& variables() const { return variables_; }

 private:
  Section(Source& source, const Node& node, std::string path, int line, Shape* shape)
      : source_(source), node_(node), path_(std::move(path)), line_(line), shape_(shape) {}

  const Node::Entry* find(const std::string& key) const;
  const Node* take(const std::string& key);
  /// Gives the key's shape, or null unless shapes are being noted.
  Shape* note(const std::string& key, Shape::Form form);
  bool read_text(const std::string& key, std::string& out);
  std::string path_to(const std::string& key) const;
  bool read_secret(const std::string& key, SecretSource& out, bool may_be_missing);
  bool expand(const std::string& key, const Node& node, std::string& out);
  bool expand_within(const std::string& key, Node& node);
  bool reject_as_lacking(const std::string& key, const std::string& why);
  template <class T>
  bool read_parsed(const std::string& key, T& out, const std::function<Result<T>(const std::string&)>& parse);

  Source& source_;
  const Node& node_;
  std::string path_;
  int line_;
  Shape* shape_;
  std::set<std::string> known_;
  std::set<std::string> required_;
  std::vector<Secret> variables_;
};

}  // namespace mcpcanary
