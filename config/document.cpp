#include "config/document.hpp"

#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/exceptions.h>
#include <yaml-cpp/parser.h>
#include <boost/locale/encoding_utf.hpp>
#include <charconv>
#include <map>
#include <sstream>

#include "base/encoding.hpp"
#include "base/json.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

using NodePointer = std::shared_ptr<const Node>;

/// Builds the tree from yaml-cpp's events: its own tree hides duplicate keys, ignores merge keys and is far larger.
class TreeBuilder : public YAML::EventHandler {
 public:
  TreeBuilder(std::string file, Problems& problems) : file_(std::move(file)), problems_(problems) {}
  NodePointer root() const { return root_; }

  void OnDocumentStart(const YAML::Mark& /*mark*/) override {}
  void OnDocumentEnd() override {}
  void OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) override { finish(start(Node::Kind::null, mark), anchor); }
  void OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    if (!anchors_.contains(anchor)) throw YAML::ParserException(mark, "an alias refers to the value that holds it");
    add(anchors_[anchor], mark.line + 1);
  }
  void OnScalar(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                const std::string& value) override {
    Node node = start(Node::Kind::scalar, mark);
    node.quoted = tag != "?";
    node.text = value;
    node.bytes += value.size();
    finish(std::move(node), anchor);
  }
  void OnSequenceStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                       YAML::EmitterStyle::value /*style*/) override {
    descend(Node::Kind::list, mark, anchor);
  }
  void OnSequenceEnd() override { ascend(); }
  void OnMapStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                  YAML::EmitterStyle::value /*style*/) override {
    descend(Node::Kind::map, mark, anchor);
  }
  void OnMapEnd() override { ascend(); }

 private:
  struct Unfinished {
    Node node;
    YAML::anchor_t anchor;
    NodePointer key;
    std::map<std::string, int> key_lines;
    std::vector<NodePointer> merged;
  };

  static Node start(Node::Kind kind, const YAML::Mark& mark) {
    Node node;
    node.kind = kind;
    node.line = mark.line + 1;
    return node;
  }

  [[noreturn]] static void give_up(int line, const std::string& why) {
    YAML::Mark mark;
    mark.line = line - 1;
    throw YAML::ParserException(mark, why);
  }

  static void check_depth(std::size_t depth, int line) {
    if (depth > limits::nesting) give_up(line, fmt::format("nested deeper than {} levels", limits::nesting));
  }

  void descend(Node::Kind kind, const YAML::Mark& mark, YAML::anchor_t anchor) {
    open_.push_back({start(kind, mark), anchor, nullptr, {}, {}});
    check_depth(open_.size(), mark.line + 1);
  }

  void ascend() {
    Unfinished done = std::move(open_.back());
    open_.pop_back();
    for (const auto& source : done.merged) {
      if (source->kind != Node::Kind::map) give_up(source->line, "<< merges only mappings");
      for (const auto& entry : source->entries) {
        if (done.key_lines.emplace(entry.key, entry.line).second) done.node.entries.push_back(entry);
      }
    }
    finish(std::move(done.node), done.anchor);
  }

  void finish(Node node, YAML::anchor_t anchor) {
    const auto shared = std::make_shared<const Node>(std::move(node));
    if (anchor != YAML::NullAnchor) anchors_[anchor] = shared;
    add(shared, shared->line);
  }

  void add(const NodePointer& node, int line) {
    if (open_.empty()) {
      if (root_ && node->kind != Node::Kind::null) give_up(line, "a second document starts here; remove the --- line");
      if (!root_) root_ = node;
      return;
    }
    Unfinished& parent = open_.back();
    parent.node.bytes += node->bytes;
    parent.node.depth = std::max(parent.node.depth, node->depth + 1);
    check_depth(parent.node.depth, line);
    if (parent.node.bytes > limits::config_bytes) {
      give_up(line, "larger than " + size_in_words(limits::config_bytes) + " with its aliases expanded");
    }
    if (parent.node.kind == Node::Kind::list) {
      parent.node.entries.push_back({"", line, node});
    } else if (!parent.key) {
      if (node->kind != Node::Kind::scalar)
        give_up(line, "a key must be text; put a value such as \"{{id}}\" in quotes");
      parent.key = node;
    } else {
      add_entry(parent, *std::exchange(parent.key, nullptr), node);
    }
  }

  void add_entry(Unfinished& map, const Node& key, const NodePointer& value) {
    if (key.text == "<<" && !key.quoted) {
      if (value->kind != Node::Kind::list) return map.merged.push_back(value);
      for (const auto& item : value->entries) map.merged.push_back(item.value);
    } else if (const auto [first, is_new] = map.key_lines.emplace(key.text, key.line); is_new) {
      map.node.entries.push_back({key.text, key.line, value});
    } else {
      problems_.push_back(
          {file_, key.line,
           fmt::format("duplicate key '{}', first given on line {}", printable(key.text), first->second)});
    }
  }

  std::string file_;
  Problems& problems_;
  std::vector<Unfinished> open_;
  std::map<YAML::anchor_t, NodePointer> anchors_;
  NodePointer root_;
};

/// yaml-cpp misreads indentation by tabs, often without an error. JSON may use them freely.
std::optional<int> first_line_indented_by_tab(const std::string& text) {
  if (trim(text).starts_with('{') || trim(text).starts_with('[')) return std::nullopt;
  std::istringstream lines(text);
  int number = 0;
  for (std::string line; std::getline(lines, line);) {
    ++number;
    const auto content = trim(line);
    if (!content.empty() && content[0] != '#' && line.find('\t') < line.find_first_not_of(" \t")) return number;
  }
  return std::nullopt;
}

/// The code unit of a \uXXXX escape at the start of the text, or zero.
unsigned escaped_unit(std::string_view text) {
  unsigned unit = 0;
  if (text.size() < 6 || !text.starts_with("\\u")) return 0;
  return std::from_chars(text.data() + 2, text.data() + 6, unit, 16).ptr == text.data() + 6 ? unit : 0;
}

/// JSON writes a character above U+FFFF as two escapes, which YAML forbids. Half of such a pair becomes U+FFFD.
std::string join_surrogates(const std::string& text) {
  if ((!contains(text, "\\ud") && !contains(text, "\\uD")) || !Json::accept(replace_all(text, "\\u", "\\n")))
    return text;
  std::string joined;
  for (std::string_view rest = text; !rest.empty();) {
    const unsigned first = escaped_unit(rest);
    const unsigned second = first >> 10U == 0x36 ? escaped_unit(rest.substr(6)) : 0;
    std::size_t length = rest[0] == '\\' ? 2 : 1;
    if (second >> 10U == 0x37) {
      joined += fmt::format("\\U{:08X}", 0x10000 + ((first & 0x3FFU) << 10U) + (second & 0x3FFU));
      length = 12;
    } else if (first >> 11U == 0x1B) {
      joined += "\\uFFFD";
      length = 6;
    } else {
      joined += rest.substr(0, length);
    }
    rest.remove_prefix(std::min(length, rest.size()));
  }
  return joined;
}

Json node_to_json(const Node& node) {
  if (node.kind == Node::Kind::null) return nullptr;
  if (node.kind == Node::Kind::scalar) {
    if (node.quoted) return node.text;
    if (lower(node.text) == "true" || lower(node.text) == "false") return lower(node.text) == "true";
    const auto number = parse_json(node.text);
    return number && number->is_number() ? *number : Json(node.text);
  }
  Json json = node.kind == Node::Kind::map ? Json::object() : Json::array();
  for (const auto& entry : node.entries) {
    (json.is_object() ? json[entry.key] : json.emplace_back()) = node_to_json(*entry.value);
  }
  return json;
}

/// The parser's own messages do not point to the usual mistakes of copying and pasting.
std::string hint_for(const std::string& error, const std::string& text) {
  if (contains(text, "```")) return "; remove the ``` lines that were pasted with it";
  if (contains(text, "\u00A0"))
    return "; the file holds a no-break space (U+00A0), which YAML does not take for a space";
  if (contains(error, "flow") && contains(text, "${")) return "; inside { } or [ ], put \"${NAME}\" in quotes";
  return "";
}

}  // namespace

std::string Problem::text() const {
  // The error of a reader of whole files names the file already.
  return message.starts_with(file + " ") ? message : Place{file, line}.text() + ": " + message;
}

Result<std::string> decode_text(const std::string& bytes) {
  const bool little_endian = bytes.starts_with("\xFF\xFE") || (bytes.size() > 1 && bytes[0] != 0 && bytes[1] == 0);
  const bool big_endian = bytes.starts_with("\xFE\xFF") || (bytes.size() > 1 && bytes[0] == 0 && bytes[1] != 0);
  std::string text = bytes;
  if (little_endian || big_endian) {
    std::u16string units;
    for (std::size_t i = 0; i + 1 < bytes.size(); i += 2) {
      const auto* pair = as_bytes(bytes) + i;
      units += static_cast<char16_t>(little_endian ? pair[0] | pair[1] << 8U : pair[1] | pair[0] << 8U);
    }
    text = boost::locale::conv::utf_to_utf<char>(units);
  }
  if (text.starts_with("\xEF\xBB\xBF")) text.erase(0, 3);
  if (!is_utf8(text) || has(text, '\0')) return fail("is not UTF-8 or UTF-16 text; save it as UTF-8");
  return text;
}

std::shared_ptr<const Node> parse_document(const std::string& bytes, const std::string& file, Problems& problems) {
  const auto text = decode_text(bytes);
  if (!text) {
    problems.push_back({file, 0, "the file " + text.error()});
    return nullptr;
  }
  if (const auto line = first_line_indented_by_tab(*text)) {
    problems.push_back({file, *line, "this line is indented with a tab; YAML needs spaces"});
    return nullptr;
  }
  TreeBuilder builder(file, problems);
  try {
    std::istringstream stream(replace_all(replace_all(join_surrogates(*text), "\r\n", "\n"), "\r", "\n"));
    YAML::Parser parser(stream);
    // Some malformed input makes the parser report empty documents for ever.
    for (int documents = 0; documents < 3 && parser.HandleNextDocument(builder);) ++documents;
  } catch (const YAML::Exception& error) {
    problems.push_back(
        {file, error.mark.line + 1, "invalid YAML: " + printable(error.msg) + hint_for(error.msg, *text)});
    return nullptr;
  }
  return builder.root() ? builder.root() : std::make_shared<const Node>();
}

std::string to_json_text(const Node& node) { return dump(node_to_json(node)); }

}  // namespace mcpcanary
