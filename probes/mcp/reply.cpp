#include "probes/mcp/reply.hpp"

#include "base/text.hpp"
#include "probes/clients/messages.hpp"
#include "probes/clients/output_schema.hpp"
#include "probes/mcp/messages.hpp"

namespace mcpcanary::mcp {
namespace {

bool mentions_headers(const Json& schema) {
  return schema.contains(header_annotation) ||
         (schema.is_structured() && std::any_of(schema.begin(), schema.end(), mentions_headers));
}

void note_flaw(std::map<std::string, std::string>& flaws, const std::string& tool, std::string why) {
  constexpr std::size_t most_kept = 50;
  if (!why.empty() && flaws.size() < most_kept) flaws[printable(tool)] = std::move(why);
}

void judge_tool(const Json& tool, const std::string& name, bool modern, ToolPage& page) {
  clients::Objections objections = clients::objections_to(tool, clients::tool_shape(modern));
  if (const Json& schema = member(tool, "outputSchema"); schema.is_object() && !modern)
    objections.add(clients::objections_to_schema(schema));
  if (modern) objections = objections.in_modern_era();
  if (objections.stop_most_users()) {
    note_flaw(page.flaws.fatal, name, objections.reasons());
  } else if (!objections.empty()) {
    page.objections.add(objections, "in the tool " + printable(name, 100) + ", ");
  }
  if (const Json& schema = member(tool, "inputSchema"); modern && mentions_headers(schema)) {
    if (const auto headers = parameter_headers(schema, Json()); !headers)
      note_flaw(page.flaws.dropped, name, printable(headers.error()));
  }
}

ToolPage read_tools(Json::array_t tools, const Listing& listing) {
  ToolPage page;
  for (Json& tool : tools) {
    if (!member(tool, "name").is_string()) return {.problem = "one of its tools has no name"};
    const std::string name = text_at(tool, "name");
    judge_tool(tool, name, listing.modern, page);
    if (name == listing.called && !name.empty()) page.called = tool;
    page.digests[printable(name)] = contract::digest_of(std::move(tool), listing.definitions);
    // The caller says that there are too many.
    if (page.digests.size() > limits::tools) break;
  }
  return page;
}

}  // namespace

Result<Reply> parse_reply(std::string_view text, const std::optional<Listing>& listing) {
  auto json = parse_json(text);
  if (!json) return fail("{}", json.error());
  Reply reply;
  if (json->is_array()) {
    reply.messages = std::move(json->get_ref<Json::array_t&>());
  } else {
    reply.messages.push_back(std::move(*json));
  }
  for (Json& message : reply.messages) {
    if (!listing || !is_response_to(message, listing->id)) continue;
    if (member(member(message, "result"), "tools").is_array()) {
      reply.tools =
          read_tools(std::exchange(message["result"]["tools"].get_ref<Json::array_t&>(), Json::array_t()), *listing);
    }
    break;
  }
  return reply;
}

}  // namespace mcpcanary::mcp
