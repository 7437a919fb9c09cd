#include "storage/backup.hpp"

#include "base/json.hpp"
#include "base/text.hpp"
#include "daemon/commands/setup.hpp"
#include "daemon/service/service.hpp"

namespace mcpcanary::commands {
namespace {

constexpr std::string_view of_credential = "credential/";

/// Whether a file whose name is the database's and then this holds tokens or a client. Locks and notes do not.
bool is_state_suffix(std::string_view suffix) {
  const std::size_t dash = suffix.find('-');
  const std::string_view kind = suffix.substr(0, dash);
  return suffix == ".tokens" || ((kind == ".refresh" || kind == ".client") && dash != std::string_view::npos &&
                                 suffix.find_first_not_of("0123456789abcdef", dash + 1) == std::string_view::npos);
}

/// The files that the configuration names and the daemon rewrites, by their names in a backup.
std::map<std::string, Path> refresh_token_files(const Settings& settings) {
  std::map<std::string, Path> files;
  for (const auto& [name, credential] : settings.credentials) {
    if (credential->type == CredentialType::refresh_token && !credential->token.file.empty())
      files[std::string(of_credential) + name] = credential->token.file;
  }
  return files;
}

// Each of them is replaced in one step, so a running daemon never shows half of one.
Result<storage::BackupFiles> read_state_files(const Settings& settings) {
  auto paths = refresh_token_files(settings);
  const std::string stem = settings.database.filename();
  std::error_code unreadable;
  for (const auto& entry :
       std::filesystem::directory_iterator(std::filesystem::absolute(settings.database).parent_path(), unreadable)) {
    const std::string name = entry.path().filename();
    if (name.starts_with(stem) && is_state_suffix(name.substr(stem.size()))) paths[name.substr(stem.size())] = entry;
  }
  if (unreadable) return fail("cannot list the folder of {}: {}", settings.database.string(), unreadable.message());
  storage::BackupFiles files;
  for (const auto& [name, path] : paths) {
    if (std::error_code denied; !std::filesystem::exists(path, denied) && !denied) continue;
    const auto content = read_file(path, limits::token_file_bytes);
    if (!content) return fail("{}", content.error());
    files[name] = Secret(*content);
  }
  return files;
}

struct Restored {
  std::optional<Path> earlier_database;
  std::vector<std::string> written;
  std::vector<std::string> kept;
  bool refresh_token = false;
};

Result<Restored> restore_state(const Settings& settings, const Path& file) {
  const auto files = storage::read_backup(file);
  if (!files) return fail("{}", files.error());
  auto paths = refresh_token_files(settings);
  for (const auto& entry : *files) {
    const std::string& name = entry.first;
    if (is_state_suffix(name)) paths[name] = settings.database.string() + name;
    if (!paths.contains(name) && !name.starts_with(of_credential))
      return fail("it holds the unknown file '{}'", printable(name));
  }
  const auto lock = lock_database(settings.database);
  if (!lock) return fail("{}", lock.error());
  Restored restored;
  for (const auto& [name, path] : paths) {
    if (!files->contains(name)) continue;
    // What is there is newer, and an older refresh token may have been spent.
    const bool exists = !file_stamp(path).empty();
    (exists ? restored.kept : restored.written).push_back(path);
    if (exists) continue;
    if (const auto written = write_private_file(path, files->at(name).reveal()); !written)
      return fail("{}", written.error());
    restored.refresh_token |= name.starts_with(of_credential) || name.starts_with(".refresh");
  }
  return storage::restore_database(file, settings.database, wall_now()).map([&](const std::optional<Path>& earlier) {
    restored.earlier_database = earlier;
    return restored;
  });
}

}  // namespace

Exit back_up(const Common& common, const std::string& file) {
  return with_settings(common, {.needs_secrets = false, .skips_broken_files = true}, [&](const Settings& settings) {
    const auto files = read_state_files(settings);
    const auto written =
        files.and_then([&](const auto& read) { return storage::write_backup(settings.database, read, file); });
    if (!written) return complain(Exit::failed, "cannot back up: " + written.error());
    if (common.json) {
      say_json({{"backup", file}, {"files", files->size()}});
    } else {
      say("{} holds the database and {}. Keep it as safe as the secrets in those.", file,
          count_of(files->size(), "token or client file"));
    }
    return Exit::healthy;
  });
}

Exit restore(const Common& common, const std::string& file) {
  return with_settings(common, {.needs_secrets = false, .skips_broken_files = true}, [&](const Settings& settings) {
    const auto restored = restore_state(settings, file);
    if (!restored) return complain(Exit::failed, fmt::format("cannot restore {}: {}", file, restored.error()));
    const std::string earlier = restored->earlier_database.value_or(Path());
    if (common.json) {
      say_json({{"database", settings.database.string()},
                {"earlier_database", text_or_null(earlier)},
                {"restored_files", restored->written},
                {"kept_files", restored->kept}});
      return Exit::healthy;
    }
    say("{} is restored, with {}.", settings.database.string(),
        count_of(restored->written.size(), "token or client file"));
    if (!earlier.empty()) say("The database that was there is now {}.", earlier);
    if (!restored->kept.empty()) say("These were there already, and stay as they are: {}.", join_some(restored->kept));
    if (restored->refresh_token)
      say("A refresh token was restored. If the issuer has replaced it since the backup, run `mcpcanary login`.");
    return Exit::healthy;
  });
}

}  // namespace mcpcanary::commands
