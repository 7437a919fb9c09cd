#pragma once

#include "daemon/engine/status.hpp"
#include "daemon/web/server.hpp"

namespace mcpcanary::web {

/// The one route that needs `Snapshot::key_histories`.
inline constexpr std::string_view keys_route = "/api/v1/keys";

/// Answers a GET under /api/v1/. What the snapshot holds is served even while the database cannot be read.
Reply answer_api(const Request& request, const Snapshot& snapshot, const Path& database);

Reply json_error(int status, const std::string& message);

/// A target as the API shows it.
Json public_json(const TargetStatus& target);

}  // namespace mcpcanary::web
