#include "contract/contract.hpp"

#include "base/json.hpp"
#include "base/text.hpp"
#include "contract/words.hpp"

namespace mcpcanary::contract {
namespace {

constexpr const char* format_member = "mcpcanary_contract";
constexpr int file_format = 1;

/// A resource's size and the time of its last change are left out, since they differ from one day to the next.
Json essentials_of(const Json& item) {
  Json kept = Json::object();
  for (const char* name :
       {"uri", "uriTemplate", "name", "title", "description", "mimeType", "annotations", "arguments"}) {
    if (!member(item, name).is_null()) kept[name] = member(item, name);
  }
  if (member(kept, "annotations").is_object()) kept["annotations"].erase("lastModified");
  if (member(kept, "annotations").empty()) kept.erase("annotations");
  if (!member(kept, "arguments").is_array()) return kept;
  std::ranges::stable_sort(kept["arguments"].get_ref<Json::array_t&>(), {},
                           [](const Json& argument) { return text_at(argument, "name"); });
  return kept;
}

Result<SharedTools> tools_of(Json& list) {
  if (!list.is_array()) return fail("has a member tools that is not a list");
  if (list.size() > limits::tools) return fail("has more than {} tools", limits::tools);
  const auto tools = std::make_shared<ToolDigests>();
  for (Json& tool : list) {
    if (!member(tool, "name").is_string()) return fail("has a tool without a name");
    const std::string name = printable(text_at(tool, "name"));
    if (!tools->emplace(name, digest_of(std::move(tool), Definition::needed)).second)
      return fail("has two tools that are called {}", visible(name));
  }
  return tools;
}

/// People edit and merge these files, so they need to know where the mistake is.
std::string place_of_mistake(std::string_view text) {
  if (contains(text, "\n<<<<<<< ")) return ": it holds the markers of a merge conflict";
  if (trim(text).starts_with("```")) return "; remove the ``` lines that were pasted with it";
  try {
    std::ignore = Json::parse(text);
  } catch (const Json::parse_error& error) {
    const std::string_view before = text.substr(0, error.byte - 1);
    return fmt::format(", at line {}; JSON has no comments, no single quotes and no comma before a closing bracket",
                       std::ranges::count(before, '\n') + 1);
  } catch (const Json::out_of_range&) {
    return ": it holds a number that is too large";
  }
  return "";
}

/// A list whose name is misspelt would go uncompared.
Result<void> check_form(const Json& root) {
  if (root[format_member] != file_format)
    return fail("has the format {}, and this release reads {}", printable(dump(root[format_member]), 20), file_format);
  const std::vector<std::string> known = {format_member, "tools", resources.key, templates.key, prompts.key};
  for (const auto& item : root.items()) {
    if (!has(known, item.key()))
      return fail("has the unknown member '{}'{}", printable(item.key(), 80), did_you_mean(item.key(), known));
  }
  return {};
}

}  // namespace

bool Contract::operator==(const Contract& other) const {
  const auto same = [](const ToolDigests::value_type& one, const ToolDigests::value_type& two) {
    return one == two && one.second.definition == two.second.definition;
  };
  return others == other.others &&
         (tools && other.tools ? std::ranges::equal(*tools, *other.tools, same) : tools == other.tools);
}

Result<void> add_items(const List& list, const Json& page, Items& items) {
  if (!member(page, list.key).is_array()) return fail("{} is not a list", list.key);
  for (const Json& item : list_at(page, list.key)) {
    if (!member(item, list.id).is_string()) return fail("one of the {} has no {}", list.key, list.id);
    items[text_at(item, list.id)] = dump(essentials_of(item));
  }
  if (items.size() > limits::tools) return fail("there are more than {} {}", limits::tools, list.key);
  return {};
}

Result<Contract> parse(std::string_view text) {
  if (trim(text).empty()) return fail("is empty; `mcpcanary contract save TARGET` prints a contract");
  auto json = parse_json(text);
  if (!json) return fail("{}{}", json.error(), json.error().starts_with("is not") ? place_of_mistake(text) : "");
  Json root = std::move(*json);
  if (root.is_array()) root = Json::object({{"tools", std::move(root)}});
  if (member(root, "result").is_object()) root = Json(std::move(root["result"]));
  if (const auto form = root.contains(format_member) ? check_form(root) : Result<void>(); !form)
    return fail("{}", form.error());
  Contract contract;
  if (root.contains("tools")) {
    auto tools = tools_of(root["tools"]);
    if (!tools) return fail("{}", tools.error());
    contract.tools = std::move(*tools);
  }
  for (const List* list : other_lists) {
    if (!root.contains(list->key)) continue;
    if (const auto added = add_items(*list, root, contract.others[list->key]); !added)
      return fail("is not a contract: {}", added.error());
  }
  if (!contract.tools && contract.others.empty())
    return fail("is not a contract: it has no list of tools, resources or prompts");
  return contract;
}

std::string serialize(const Contract& contract, const std::vector<Secret>& secrets) {
  // Names that held a secret may now be the same, or sort otherwise.
  const auto sorted = [&](Json items, const char* id) {
    std::map<std::string, Json> by_id;
    for (Json& item : without_secrets(std::move(items), secrets)) by_id[text_at(item, id)].swap(item);
    Json list = Json::array();
    for (auto& entry : by_id) list.push_back(std::move(entry.second));
    return list;
  };
  Json root = {{format_member, file_format}};
  if (contract.tools) {
    Json tools = Json::array();
    for (const auto& tool : *contract.tools) tools.push_back(definition_of(tool.second));
    root["tools"] = sorted(std::move(tools), "name");
  }
  for (const List* list : other_lists) {
    if (!contract.others.contains(list->key)) continue;
    Json items = Json::array();
    for (const auto& item : contract.others.at(list->key)) items.push_back(Json::parse(item.second));
    root[list->key] = sorted(std::move(items), list->id);
  }
  return escape_invisible(dump(root, 2));
}

}  // namespace mcpcanary::contract
