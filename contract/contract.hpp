#pragma once

#include <array>

#include "base/result.hpp"
#include "contract/tools.hpp"

// What a server offers its clients. docs/contracts.md describes the file. No I/O.
namespace mcpcanary::contract {

/// One of the lists that a server has beside its tools.
struct List {
  /// The member that holds it, in a result and in a file.
  const char* key;
  const char* noun;
  /// The member that tells its items apart.
  const char* id;
  const char* method;
};

inline constexpr List resources = {"resources", "resource", "uri", "resources/list"};
inline constexpr List templates = {"resourceTemplates", "resource template", "uriTemplate", "resources/templates/list"};
inline constexpr List prompts = {"prompts", "prompt", "name", "prompts/list"};
inline constexpr std::array other_lists = {&resources, &templates, &prompts};

/// The JSON text of each item, by its id.
using Items = std::map<std::string, std::string>;

/// A list that it lacks is not compared.
struct Contract {
  SharedTools tools;
  /// By the key of the list.
  std::map<std::string, Items> others;

  bool operator==(const Contract& other) const;
};

/// Keeps of each item in a page of the list what matters to clients. An error reads on from "the list ...".
Result<void> add_items(const List& list, const Json& page, Items& items);

/// Reads a saved contract, or a server's reply to tools/list. An error reads on from the name of the file.
Result<Contract> parse(std::string_view text);
/// Every tool must have its definition.
std::string serialize(const Contract& contract, const std::vector<Secret>& secrets);

}  // namespace mcpcanary::contract
