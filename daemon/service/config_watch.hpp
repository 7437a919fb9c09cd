#pragma once

#include "base/worker.hpp"
#include "config/load.hpp"

namespace mcpcanary {

/// Settings, with what they were made from.
struct LoadedConfig {
  Path file;
  std::string text;
  std::shared_ptr<Settings> settings;
  /// Of the file, from just before it was read.
  std::string stamp = {};

  /// `running` is null at the start.
  static Result<LoadedConfig, Problems> load(const Path& file, const Settings* running = nullptr);
};

/// Reloads on request, when a file that the main one leads to changes, and if asked when the main file does. Parsing
/// happens off the loop.
class ConfigWatch {
 public:
  ConfigWatch(Loop& loop, Worker& worker, LoadedConfig config,
              std::function<void(std::shared_ptr<const Settings>)> apply);

  /// Gives what was wrong, or nothing. A failure changes nothing, provided that `apply` changes nothing if it throws.
  Task<Problems> reload();
  /// From now on, a change of the main file reloads too.
  void follow_file() { follows_file_ = true; }
  void stop();

  /// False from a failed reload until one succeeds.
  bool current() const { return file_good_ && followed_good_; }
  /// Of the last reload that failed.
  const Problems& problems() const { return problems_; }
  Time loaded_at() const { return loaded_at_; }

 private:
  Task<> look();
  Task<> look_at_file();
  Task<> look_at_followed_files();
  /// Logs what is wrong with them, and saves their good versions.
  void note_followed_files(const Settings& earlier);
  bool adopt(Result<LoadedConfig, Problems> loaded);

  Worker& worker_;
  LoadedConfig config_;
  std::function<void(std::shared_ptr<const Settings>)> apply_;
  /// Of the included files, target files and contracts as they were last read, also if that reload failed.
  std::map<Path, std::string> followed_stamps_;
  /// Of the main file: when it was last read, and at the last look.
  std::string read_stamp_;
  std::string seen_stamp_;
  /// What was last logged about a bad file, and when to read it again though it has not changed.
  Problems problems_;
  Instant retry_at_;
  Instant retry_followed_at_;
  bool held_back_ = false;
  Semaphore turn_;
  Time loaded_at_ = wall_now();
  bool file_good_ = true;
  bool followed_good_ = true;
  bool follows_file_ = false;
  bool stopped_ = false;
  Timer looking_;
};

}  // namespace mcpcanary
