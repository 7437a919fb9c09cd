#pragma once

#include "config/settings.hpp"
#include "probes/http/connection.hpp"
#include "probes/mcp/reply_reader.hpp"
#include "probes/mcp/report.hpp"

namespace mcpcanary::mcp {

/// Which greeting a server understands.
enum class Era { unknown, modern, streamable, sse };

struct Greeting {
  Era era = Era::unknown;
  std::string revision;
  std::string server;
  /// What it declares.
  bool has_tools = false;
  bool has_resources = false;
  bool has_prompts = false;
};

/// A session that outlasts a probe. Its id is empty while there is none.
struct OpenSession {
  std::string id;
  Greeting greeting;
};

/// How much a server sends in one probe.
enum class Volume { unknown, small, large };

/// What is remembered about a server between probes.
struct Memory {
  Era era = Era::unknown;
  /// A digest of the token with which `server/discover` was last turned away, and when. See `probe`.
  std::string turned_away;
  Instant turned_away_at;
  Volume volume = Volume::unknown;
  /// The pages of its last tool list, which need no parsing for as long as they are held.
  std::vector<ReplyPointer> tool_pages;
  /// The same for the era that its probes do not use.
  std::vector<ReplyPointer> other_tool_pages;
};

struct Plan {
  /// The last step to take. Without a configured call, `call` ends after the listing.
  Step until = Step::call;
  /// Whether to apply the target's expectations. Only such a probe changes the remembered era for a refusal.
  bool assertions = true;
  /// Whether to continue a session on a new connection.
  bool reconnects = false;
  /// Whether to list the resources and prompts of a server that has tools too.
  bool lists_all = false;
  /// Greet only in this era, and remember nothing. `streamable` stands for both older ones.
  Era only_in = Era::unknown;
  /// Whether to open the GET stream in the older revisions.
  bool opens_stream = false;
  /// Whether to list all that the target's contract holds or, without one, all that a contract could.
  bool lists_offer = false;
  /// If it is set, the probe goes on with this session or begins it, and with `keeps_session` leaves it open.
  OpenSession* session = nullptr;
  bool keeps_session = false;

  bool resumes() const { return session != nullptr && !session->id.empty(); }
};

/// What every request to the target starts from. It fails if the monitor cannot read one of the headers.
Result<http::Request, Failure> model_request(const TargetSettings& target, http::SecretFields authorization);

/// Greets the server, lists what it offers, makes the configured call and read, and closes the session.
/// The arguments passed by reference must outlive the task.
Task<Report> probe(http::Connection& connection, ReplyReader& reader, const TargetSettings& target, Memory& memory,
                   http::SecretFields authorization, Plan plan);

}  // namespace mcpcanary::mcp
