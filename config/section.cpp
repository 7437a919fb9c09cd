#include "config/section.hpp"

namespace mcpcanary {

void Section::visit(Source& source, const Node& node, const std::string& path, int line,
                    const std::function<void(Section&)>& read, Shape* shape) {
  Section section(source, node, path, line, shape);
  if (node.kind != Node::Kind::map && node.kind != Node::Kind::null) {
    section.reject("", "expected a mapping of keys to values");
    return;
  }
  read(section);
  if (shape != nullptr) {
    const auto* type = section.find("type");
    shape->visits.push_back({type == nullptr ? "" : type->value->text, section.known_, section.required_});
  }
  for (const auto& entry : node.entries) {
    if (section.known_.contains(entry.key)) continue;
    const std::vector<std::string> valid(section.known_.begin(), section.known_.end());
    section.reject(entry.key, "unknown key" + did_you_mean(entry.key, valid));
  }
}

const Node::Entry* Section::find(const std::string& key) const {
  for (const auto& entry : node_.entries) {
    if (entry.key == key) return &entry;
  }
  return nullptr;
}

const Node* Section::take(const std::string& key) {
  known_.insert(key);
  const auto* entry = find(key);
  return entry == nullptr ? nullptr : entry->value.get();
}

Shape* Section::note(const std::string& key, Shape::Form form) {
  if (shape_ == nullptr) return nullptr;
  Shape& shape = shape_->keys[key.starts_with(Shape::any_key) ? Shape::any_key : key];
  shape.forms.insert(form);
  return &shape;
}

std::string Section::path_to(const std::string& key) const {
  return path_ + (path_.empty() || key.empty() ? "" : ".") + printable(key, 80);
}

Place Section::place_of(const std::string& key) const {
  const auto* entry = find(key);
  if (entry == nullptr) entry = find(key + "_file");
  return {source_.file, entry == nullptr ? line_ : entry->line};
}

Problem Section::problem_at(const std::string& key, const std::string& why) const {
  const auto at = [](const std::string& where, const std::string& what) {
    return where + (where.empty() ? "" : ": ") + what;
  };
  // A slip of indentation or of a colon can put a secret where a key or a plain value belongs.
  const bool may_be_secret = !is_http_token(key) || why == "unknown key" || why == "has no value";
  const std::string unquoted = why.starts_with('\'') ? "the value" + why.substr(why.rfind("' ") + 1) : why;
  return {.file = source_.file,
          .line = place_of(key).line,
          .message = at(path_to(key), why),
          .section = path_,
          .for_alerts = redact(at(may_be_secret ? path_ : path_to(key), unquoted), variables_)};
}

bool Section::reject(const std::string& key, const std::string& why) {
  source_.problems.push_back(problem_at(key, why));
  return false;
}

bool Section::reject_as_lacking(const std::string& key, const std::string& why) {
  reject(key, why);
  Problem& problem = source_.problems.back();
  problem.lacks = path_to(key);
  if (key.ends_with("_file")) problem.for_alerts = problem.lacks + ": the daemon cannot read that file, or it is empty";
  return false;
}

std::vector<std::string> Section::keys() const {
  std::vector<std::string> names;
  for (const auto& entry : node_.entries) names.push_back(entry.key);
  if (shape_ != nullptr && names.empty()) names.emplace_back(Shape::any_key);
  return names;
}

bool Section::given(const std::string& key) const { return find(key) != nullptr || find(key + "_file") != nullptr; }

bool Section::is_mapping(const std::string& key) const {
  const auto* entry = find(key);
  return entry != nullptr && entry->value->kind == Node::Kind::map;
}

bool Section::is_off(const std::string& key) {
  note(key, Shape::Form::off);
  const Node* node = take(key);
  return node != nullptr && (node->text == "false" || node->text == "off");
}

bool Section::has_content(const std::string& key) {
  const Node* node = take(key);
  return node != nullptr && node->kind != Node::Kind::null;
}

std::string Section::literal(const std::string& key) {
  const Node* node = take(key);
  if (node != nullptr && (node->kind == Node::Kind::list || node->kind == Node::Kind::map))
    reject(key, "expected a single value, not a list or mapping");
  return node == nullptr ? "" : node->text;
}

void Section::require(const std::string& key) {
  if (shape_ != nullptr) required_.insert(key);
  if (given(key)) return;
  reject(key, "is required");
  source_.problems.back().missing_key = key;
}

void Section::accept_remaining_keys() {
  for (const auto& entry : node_.entries) known_.insert(entry.key);
}

bool Section::expect_one_of(const std::string& key, const std::string& value, const std::vector<std::string>& allowed) {
  if (has(allowed, value)) return true;
  const std::string hint = allowed.size() > 12 ? did_you_mean(value, allowed) : "; use one of " + join(allowed, ", ");
  return reject(key, fmt::format("'{}' is not valid here{}", printable(value, 80), hint));
}

bool Section::expand(const std::string& key, const Node& node, std::string& out) {
  if (node.kind == Node::Kind::null) return reject(key, "has no value");
  if (node.kind != Node::Kind::scalar) return reject(key, "expected a single value, not a list or mapping");
  std::string expanded;
  std::string_view rest = node.text;
  for (auto start = rest.find("${"); start != std::string_view::npos; start = rest.find("${")) {
    expanded += rest.substr(0, start);
    if (start > 0 && rest[start - 1] == '$') {
      expanded += '{';
      rest.remove_prefix(start + 2);
      continue;
    }
    const auto end =
        rest.find_first_not_of("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_", start + 2);
    if (end == std::string_view::npos || rest[end] != '}') {
      return reject(key, "expected ${NAME}; write $${ for a literal ${");
    }
    const std::string name(rest.substr(start + 2, end - start - 2));
    const auto value = source_.options.environment(name);
    if (!value || value->empty()) {
      // A command that opens the database must not open another one instead.
      if (!source_.options.needs_secrets && (key != "database" || source_.options.only_validates)) {
        ++source_.unset_variables;
        return false;
      }
      return reject_as_lacking(key,
                               fmt::format("the environment variable {} is {}", name, value ? "empty" : "not set"));
    }
    variables_.emplace_back(*value);
    expanded += *value;
    rest.remove_prefix(end + 1);
  }
  out = expanded.append(rest);
  return true;
}

template <class T>
bool Section::read_parsed(const std::string& key, T& out, const std::function<Result<T>(const std::string&)>& parse) {
  std::string text;
  if (!read_text(key, text)) return false;
  auto value = parse(text);
  if (!value) return reject(key, value.error());
  out = std::move(*value);
  return true;
}

bool Section::read_text(const std::string& key, std::string& out) {
  const Node* node = take(key);
  std::string text;
  if (node == nullptr || !expand(key, *node, text)) return false;
  if (text.empty()) return reject(key, "is empty");
  out = std::move(text);
  return true;
}

bool Section::read(const std::string& key, std::string& out) {
  note(key, Shape::Form::text);
  return read_text(key, out);
}

bool Section::read_one_of(const std::string& key, std::string& out, const std::vector<std::string>& allowed) {
  if (Shape* shape = note(key, Shape::Form::text)) shape->choices = allowed;
  std::string value;
  if (!read_text(key, value) || !expect_one_of(key, value, allowed)) return false;
  out = std::move(value);
  return true;
}

bool Section::read_some_of(const std::string& key, std::vector<std::string>& out,
                           const std::vector<std::string>& allowed) {
  if (Shape* shape = note(key, Shape::Form::texts)) shape->choices = allowed;
  if (!read(key, out)) return false;
  std::erase_if(out, [&](const std::string& value) { return !expect_one_of(key, value, allowed); });
  return true;
}

bool Section::read(const std::string& key, bool& out) {
  if (Shape* shape = note(key, Shape::Form::boolean)) shape->fallback = out ? "true" : "false";
  return read_parsed<bool>(key, out, [](const std::string& text) -> Result<bool> {
    const std::string word = lower(text);
    if (word == "true" || word == "yes" || word == "on") return true;
    if (word == "false" || word == "no" || word == "off") return false;
    return fail("'{}' is neither true nor false", printable(text));
  });
}

bool Section::read(const std::string& key, int& out, int least) {
  constexpr int most = 1'000'000'000;
  if (Shape* shape = note(key, Shape::Form::integer)) {
    shape->least = least;
    if (out >= least) shape->fallback = std::to_string(out);
  }
  return read_parsed<int>(key, out, [&](const std::string& text) -> Result<int> {
    const auto number = parse_integer(text);
    if (number && *number >= least && *number <= most) return static_cast<int>(*number);
    return fail("'{}' is not a whole number from {} to {}", printable(text), least, most);
  });
}

bool Section::read(const std::string& key, Duration& out, Duration least) {
  if (Shape* shape = note(key, Shape::Form::duration); shape != nullptr && out >= least)
    shape->fallback = duration_text(out);
  return read_parsed<Duration>(key, out, [&](const std::string& text) -> Result<Duration> {
    auto duration = parse_duration(text);
    if (duration && *duration < least) return fail("must be at least {}", in_words(least));
    return duration;
  });
}

bool Section::read(const std::string& key, Time& out) {
  note(key, Shape::Form::text);
  return read_parsed<Time>(key, out, parse_time);
}

bool Section::read(const std::string& key, Url& out) {
  note(key, Shape::Form::url);
  return read_parsed<Url>(key, out, [](const std::string& text) -> Result<Url> {
    auto url = Url::parse(text);
    if (url && url->has_userinfo) return fail("must not hold a user name or password; use a credential or a header");
    return url;
  });
}

bool Section::read(const std::string& key, Path& out) {
  note(key, Shape::Form::text);
  return read_parsed<Path>(key, out,
                           [&](const std::string& text) { return (source_.folder / text).lexically_normal(); });
}

bool Section::read_existing_file(const std::string& key, Path& out) {
  if (!read(key, out)) return false;
  if (!source_.needs_files) return true;
  const auto content = read_file(out, limits::config_bytes);
  return content || reject_as_lacking(key, content.error());
}

bool Section::read(const std::string& key, SecretSource& out) { return read_secret(key, out, false); }

bool Section::read_secret_to_come(const std::string& key, SecretSource& out) { return read_secret(key, out, true); }

bool Section::read_secret(const std::string& key, SecretSource& out, bool may_be_missing) {
  const std::string file_key = key + "_file";
  std::string literal;
  SecretSource secret;
  read(key, literal);
  read(file_key, secret.file);
  if (Shape* shape = note(file_key, Shape::Form::text); shape != nullptr && key != Shape::any_key) shape->holds = key;
  if (find(key) != nullptr && find(file_key) != nullptr) return reject(key, "give this or " + file_key + ", not both");
  secret.literal = Secret(trim(literal));
  if (!secret.is_set()) return false;
  const bool to_come =
      may_be_missing && file_stamp(secret.file).empty() && !file_stamp(secret.file.parent_path() / ".").empty();
  if (const auto value = secret.read(); !value && source_.needs_files && !to_come)
    return reject_as_lacking(file_key, value.error());
  out = secret;
  return true;
}

bool Section::read(const std::string& key, std::vector<std::string>& out) {
  note(key, Shape::Form::texts);
  const Node* node = take(key);
  if (node == nullptr) return false;
  std::vector<std::string> items;
  if (node->kind == Node::Kind::map) return reject(key, "expected a list");
  if (node->kind == Node::Kind::scalar && !expand(key, *node, items.emplace_back())) return false;
  for (const auto& item : node->entries) {
    if (!expand(key, *item.value, items.emplace_back())) return false;
  }
  out = std::move(items);
  return true;
}

bool Section::read(const std::string& key, Labels& out) {
  section(key, [&](Section& labels) {
    for (const auto& name : labels.keys()) labels.read(name, out[name]);
  });
  return given(key);
}

bool Section::read_json(const std::string& key, std::string& out) {
  note(key, Shape::Form::any_mapping);
  const Node* node = take(key);
  if (node == nullptr || node->kind == Node::Kind::null) return false;
  if (node->kind != Node::Kind::map) return reject(key, "expected a mapping of keys to values");
  out = to_json_text(*node);
  return true;
}

bool Section::expand_within(const std::string& key, Node& node) {
  if (node.kind == Node::Kind::scalar) return expand(key, node, node.text);
  return std::ranges::all_of(node.entries, [&](Node::Entry& entry) {
    const auto copy = std::make_shared<Node>(*entry.value);
    entry.value = copy;
    return expand_within(key, *copy);
  });
}

bool Section::read_value(const std::string& key, std::string& out) {
  note(key, Shape::Form::any);
  const Node* node = take(key);
  if (node == nullptr) return false;
  Node expanded = *node;
  if (!expand_within(key, expanded)) return false;
  out = to_json_text(expanded);
  return true;
}

void Section::section(const std::string& key, const std::function<void(Section&)>& read) {
  Shape* shape = note(key, Shape::Form::mapping);
  if (const Node* node = take(key)) {
    visit(source_, *node, path_to(key), find(key)->line, read, shape);
  } else if (shape != nullptr) {
    visit(source_, Node(), path_to(key), line_, read, shape);
  }
}

void Section::each_item(const std::string& key, const std::function<void(Section&)>& read) {
  Shape* shape = note(key, Shape::Form::mappings);
  const Node* node = take(key);
  if (node == nullptr || node->kind == Node::Kind::null) return;
  if (node->kind != Node::Kind::list) {
    reject(key, "expected a list; start each item with a dash");
    return;
  }
  for (std::size_t i = 0; i < node->entries.size(); ++i) {
    const auto& item = node->entries[i];
    visit(source_, *item.value, fmt::format("{}[{}]", path_to(key), i), item.line, read, shape);
  }
}

}  // namespace mcpcanary
