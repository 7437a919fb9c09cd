#include "daemon/engine/stored_state.hpp"

#include <spdlog/spdlog.h>

#include "base/clock.hpp"
#include "base/crypto.hpp"
#include "storage/tools.hpp"

namespace mcpcanary {
namespace {

oauth::SavedTokens load_tokens(const Path& file) {
  if (file_stamp(file).empty()) return {};
  auto tokens = read_file(file, limits::token_file_bytes).and_then([&](const std::string& text) {
    return oauth::parse_tokens(text).map_error([&](const std::string& error) { return file.string() + " " + error; });
  });
  if (!tokens) spdlog::warn("starting without held tokens: {}", tokens.error());
  return std::move(tokens).value_or(oauth::SavedTokens());
}

}  // namespace

Result<StoredState> StoredState::open(const Path& database, const Settings& settings) {
  using storage::Access;
  auto opened = storage::try_to_open(database, Access::daemon);
  const bool writable = opened.has_value();
  if (!opened && opened.error().of_disk) {
    const std::string problem = opened.error().message;
    std::error_code missing;
    const bool blank = std::filesystem::file_size(database, missing) == 0 || missing;
    opened = blank ? storage::try_to_open(":memory:", Access::daemon) : storage::try_to_open(database, Access::reader);
    if (opened) spdlog::error("database: {}; probing and alerting go on from memory", problem);
  }
  if (!opened) return fail("{}", opened.error().message);
  try {
    StoredState state = read(std::move(*opened), settings);
    if (!writable) state.database.reset();
    state.memory.daemon = random_id().substr(0, 16);
    if (database != ":memory:") state.file = database;
    return state;
  } catch (const std::exception& error) {
    return fail("cannot use the database {}: it is corrupt ({}); restore it, or move it away to start afresh",
                database.string(), error.what());
  }
}

StoredState StoredState::read(std::unique_ptr<storage::Database> database, const Settings& settings) {
  storage::Database& stored = *database;
  StoredState state{
      .database = std::move(database),
      .memory = {storage::list_incidents(stored, {.open = true, .limit = -1}), storage::last_incident_id(stored),
                 storage::load_faults(stored), storage::load_issuers(stored), storage::load_tools(stored),
                 storage::load_baselines(stored)},
      .budgets = storage::load_mints(stored),
      .outbox = storage::load_outbox(stored),
      .controls = storage::load_controls(stored, wall_now())};
  storage::load_acceptances(stored, state.memory.keys);
  storage::add_faults_of_format_1(state.memory.incidents, settings, state.memory.faults);
  // A relapse reopens one of these.
  for (Incident& ended : storage::list_incidents(stored, {.open = false, .limit = 200, .by_resolution = true}))
    state.memory.incidents.push_back(std::move(ended));
  if (settings.token_store == TokenStorage::file) state.tokens = load_tokens(token_file_of(settings));
  return state;
}

}  // namespace mcpcanary
