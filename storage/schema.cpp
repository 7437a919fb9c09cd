#include <array>

#include "storage/database.hpp"

namespace mcpcanary::storage {

// Times are milliseconds since 1970. A `detail` column is a JSON object, to which a release may add members.
// Rollups are ordered by time first, so that a save touches a few neighbouring pages and not one for each target.
constexpr const char* first_schema = R"sql(
CREATE TABLE incidents (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  cause TEXT NOT NULL,
  severity TEXT NOT NULL,
  opened_at INTEGER NOT NULL,
  resolved_at INTEGER,
  acknowledged_at INTEGER,
  detail TEXT NOT NULL
);
CREATE INDEX incidents_by_resolution ON incidents (resolved_at);

CREATE TABLE timeline (
  incident INTEGER NOT NULL,
  at INTEGER NOT NULL,
  kind TEXT NOT NULL,
  message TEXT NOT NULL
);
CREATE INDEX timeline_by_incident ON timeline (incident);

CREATE TABLE outbox (
  sequence INTEGER PRIMARY KEY AUTOINCREMENT,
  id TEXT NOT NULL UNIQUE,
  receiver TEXT NOT NULL,
  event TEXT NOT NULL,
  created_at INTEGER NOT NULL,
  detail TEXT NOT NULL
);

CREATE TABLE issuers (name TEXT PRIMARY KEY, detail TEXT NOT NULL);

CREATE TABLE keys (
  issuer TEXT NOT NULL,
  thumbprint TEXT NOT NULL,
  kid TEXT NOT NULL,
  detail TEXT NOT NULL,
  PRIMARY KEY (issuer, thumbprint, kid)
);

CREATE TABLE compromised_keys (thumbprint TEXT PRIMARY KEY, marked_at INTEGER NOT NULL);

CREATE TABLE acceptances (
  issuer TEXT NOT NULL,
  key TEXT NOT NULL,
  target TEXT NOT NULL,
  PRIMARY KEY (issuer, key, target)
) WITHOUT ROWID;

CREATE TABLE mints (credential TEXT PRIMARY KEY, by_hour TEXT NOT NULL);

CREATE TABLE tools (target TEXT PRIMARY KEY, url TEXT NOT NULL, digests TEXT NOT NULL);

CREATE TABLE silences (id INTEGER PRIMARY KEY AUTOINCREMENT, ends_at INTEGER NOT NULL, detail TEXT NOT NULL);

CREATE TABLE refresh_requests (issuer TEXT PRIMARY KEY, at INTEGER NOT NULL);

CREATE TABLE rollups (
  span INTEGER NOT NULL,
  target TEXT NOT NULL,
  start INTEGER NOT NULL,
  up INTEGER NOT NULL,
  degraded INTEGER NOT NULL,
  down INTEGER NOT NULL,
  latency_sum REAL NOT NULL,
  latency_max REAL NOT NULL,
  PRIMARY KEY (span, start, target)
) WITHOUT ROWID;
)sql";

std::span<const char* const> migrations() {
  static constexpr std::array steps = {first_schema};
  return steps;
}

}  // namespace mcpcanary::storage
