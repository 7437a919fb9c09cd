#include "daemon/control/call.hpp"

#include "daemon/control/handlers.hpp"

namespace mcpcanary::control {
namespace {

/// Its message says all.
struct UnopenedDatabase : std::runtime_error {
  using std::runtime_error::runtime_error;
};

struct Route {
  std::string_view method;
  /// ID stands for a number.
  std::string_view path;
  Work work;
  Outcome (*handle)(Parameters&, Context&);
};

/// Lets the status page try a token.
Outcome confirm_access(Parameters& /*given*/, Context& /*context*/) { return {200, {{"writes", true}}}; }

constexpr std::array routes = {
    Route{"GET", "incidents", Work::from_database, list_incidents},
    Route{"GET", "incidents/ID", Work::from_memory, show_incident},
    Route{"POST", "incidents/ID/ack", Work::quick_write, acknowledge_incident},
    Route{"GET", "silences", Work::from_memory, list_silences},
    Route{"POST", "silences", Work::quick_write, add_silence},
    Route{"DELETE", "silences/ID", Work::quick_write, remove_silence},
    Route{"GET", "keys", Work::from_memory, list_keys},
    Route{"POST", "keys/compromised", Work::quick_write, mark_compromised},
    Route{"POST", "keys/refresh", Work::slow_write, refresh_keys},
    Route{"POST", "keys/export", Work::slow_write, export_key_set},
    Route{"POST", "keys/can-sign", Work::slow_write, gate_signing},
    Route{"POST", "keys/can-remove", Work::slow_write, gate_removal},
    Route{"GET", "report", Work::from_database, report},
    Route{"GET", "history", Work::from_database, report_history},
    Route{"POST", "access", Work::quick_write, confirm_access},
};

/// With the number in the path, or -1.
std::pair<const Route*, std::int64_t> route_of(const Call& call) {
  std::vector<std::string> parts = split(call.path, "/");
  std::int64_t id = -1;
  if (parts.size() > 1 && parts[0] != "keys") id = parse_integer(std::exchange(parts[1], "ID")).value_or(-1);
  const std::string path = join(parts, "/");
  const auto* route = std::find_if(routes.begin(), routes.end(),
                                   [&](const Route& one) { return one.method == call.method && one.path == path; });
  return {route == routes.end() ? nullptr : route, id};
}

}  // namespace

storage::Database& Context::database() {
  if (database_) return *database_;
  auto opened = storage::open_database(settings.database, access);
  if (!opened) throw UnopenedDatabase(opened.error());
  database_ = std::move(*opened);
  return *database_;
}

std::optional<Work> work_of(const Call& call) {
  const Route* route = route_of(call).first;
  if (route == nullptr) return std::nullopt;
  return route->handle == list_incidents && field_value(call.query, "state") == "open" ? Work::from_memory
                                                                                       : route->work;
}

Outcome answer(const Call& call, Context& context) {
  const auto [route, id] = route_of(call);
  if (route == nullptr) return error_outcome(404, "there is no such route");
  const bool writes = call.method != "GET";
  context.access = writes ? storage::Access::command : storage::Access::reader;
  Parameters given(call.query, call.body, id);
  if (writes) given.refuse_query();
  try {
    return route->handle(given, context);
  } catch (const UnopenedDatabase& error) {
    return error_outcome(503, error.what());
  } catch (const std::exception& error) {
    return error_outcome(503, fmt::format("the database cannot be {}: {}", writes ? "written" : "read", error.what()));
  }
}

}  // namespace mcpcanary::control
