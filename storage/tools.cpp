#include "storage/tools.hpp"

#include "base/text.hpp"
#include "contract/tools.hpp"
#include "storage/query.hpp"
#include "storage/record.hpp"

namespace mcpcanary {

void stored_fields(RecordOf<ToolDigest> auto& digest, auto field) {
  field("schemas", digest.schemas);
  field("description", digest.description);
}

namespace storage {

void save_tools(Database& database, const std::string& target, const KnownTools& tools,
                const std::vector<Secret>& secrets) {
  const Json digests = *tools.digests;
  Query(database, "REPLACE INTO tools (target, url, digests) VALUES (?, ?, ?)").with(target, tools.url, digests).run();
  Query known(database, "SELECT 1 FROM tool_definitions WHERE name = ? AND digest = ?");
  Query add(database, "INSERT INTO tool_definitions (name, digest, definition) VALUES (?, ?, ?)");
  for (const auto& [name, tool] : *tools.digests) {
    if (tool.definition && !known.with(name, digests[name]).next_row())
      add.with(name, digests[name], contract::without_secrets(contract::definition_of(tool), secrets)).run();
  }
}

std::map<std::string, KnownTools> load_tools(Database& database) {
  std::map<std::tuple<std::string, std::uint64_t, std::uint64_t>, std::shared_ptr<const std::string>> definitions;
  for (Query rows(database, "SELECT name, digest, definition FROM tool_definitions"); rows.next_row();) {
    const auto digest = rows.json(1).get<ToolDigest>();
    definitions[{rows.text(0), digest.schemas, digest.description}] =
        contract::digest_of(rows.json(2), contract::Definition::wanted).definition;
  }
  std::map<std::string, KnownTools> tools;
  for (Query rows(database, "SELECT target, url, digests FROM tools"); rows.next_row();) {
    const auto digests = std::make_shared<ToolDigests>(rows.json(2).get<ToolDigests>());
    for (auto& [name, tool] : *digests) {
      if (const auto* text = find_in(definitions, {name, tool.schemas, tool.description})) tool.definition = *text;
    }
    tools[rows.text(0)] = {rows.text(1), digests};
  }
  return tools;
}

std::vector<std::string> load_tool_names(Database& database, const std::string& target) {
  Query rows(database, "SELECT key FROM tools, json_each(digests) WHERE target = ? ORDER BY key");
  std::vector<std::string> names;
  for (rows.with(target); rows.next_row();) names.push_back(rows.text(0));
  return names;
}

void prune_tools(Database& database) {
  Query(database, "DELETE FROM tools WHERE target NOT IN (SELECT target FROM rollups WHERE span = ?)")
      .with(one_day.count())
      .run();
  Query(database, R"(
      DELETE FROM tool_definitions WHERE name || digest NOT IN (SELECT key || value FROM tools, json_each(digests)))")
      .run();
}

}  // namespace storage
}  // namespace mcpcanary
