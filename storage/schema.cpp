#include <SQLiteCpp/Savepoint.h>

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

namespace {

void create_tables(Database& database) { database.exec(first_schema); }

// Some releases added these to format 1 without changing its number.
void add_baselines_and_times(Database& database) {
  if (database.tableExists("key_actions")) return;
  database.exec(R"sql(
CREATE TABLE IF NOT EXISTS baselines (target TEXT PRIMARY KEY, saved_at INTEGER NOT NULL, detail TEXT NOT NULL);
CREATE TABLE key_actions (issuer TEXT NOT NULL, at INTEGER NOT NULL, message TEXT NOT NULL);
CREATE INDEX key_actions_by_issuer ON key_actions (issuer, at);
)sql");
  for (const char* column : {"slow_failures", "timed", "up_ms", "degraded_ms", "down_ms", "phased", "dns_us",
                             "connect_us", "tls_us", "greeting_us", "listing_us", "call_us"}) {
    database.exec(fmt::format("ALTER TABLE rollups ADD COLUMN {} INTEGER NOT NULL DEFAULT 0", column));
  }
}

// Nothing says how many users a degraded target failed before, so that is taken to be half.
void add_faults_and_lost_time(Database& database) {
  database.exec(R"sql(
CREATE TABLE faults (check_name TEXT PRIMARY KEY, incident INTEGER NOT NULL, detail TEXT NOT NULL);
ALTER TABLE rollups ADD COLUMN lost_ms INTEGER NOT NULL DEFAULT 0;
UPDATE rollups SET lost_ms = down_ms + degraded_ms / 2 WHERE down_ms + degraded_ms > 0;
)sql");
}

// A row serves every target that has a tool of this name and digest in the table of tools.
void add_tool_definitions(Database& database) {
  database.exec(R"sql(
CREATE TABLE IF NOT EXISTS tool_definitions (
  name TEXT NOT NULL,
  digest TEXT NOT NULL,
  definition TEXT NOT NULL,
  PRIMARY KEY (name, digest)
);
)sql");
}

// storage/spells.hpp describes the two texts. A spell's start counts from that of its row.
void add_maintenance_and_spells(Database& database) {
  database.exec(R"sql(
ALTER TABLE rollups ADD COLUMN maintenance_ms INTEGER NOT NULL DEFAULT 0;
ALTER TABLE rollups ADD COLUMN lost_in_maintenance_ms INTEGER NOT NULL DEFAULT 0;
ALTER TABLE rollups ADD COLUMN latency_counts TEXT NOT NULL DEFAULT '';
ALTER TABLE rollups ADD COLUMN spells TEXT NOT NULL DEFAULT '';
)sql");
}

}  // namespace

std::span<const Migration> migrations() {
  static constexpr std::array<Migration, 5> steps = {create_tables, add_baselines_and_times, add_faults_and_lost_time,
                                                     add_tool_definitions, add_maintenance_and_spells};
  return steps;
}

}  // namespace mcpcanary::storage
