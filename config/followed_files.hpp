#pragma once

#include "config/load.hpp"

namespace mcpcanary {

/// The files that the main one leads to: included files, target files and contracts. Each is read from the disk once,
/// however often the configuration is put together, and is given out in the version that has been chosen for it.
class FollowedFiles {
 public:
  enum class Version { present, last_good, none };

  struct File {
    Path path;
    FileKind kind = FileKind::included;
    Version version = Version::present;
    /// Why its present version is not in force.
    Problems problems = {};
    /// It was in force, and no pattern matches it now.
    bool removed = false;
    std::string stamp = {};
    Result<FileText> present = FileText();
    /// Empty until it has been looked for.
    std::optional<FileText> last_good = {};
    /// By version, with what the parser had to say.
    std::map<Version, std::pair<std::shared_ptr<const Node>, Problems>> parsed = {};
    std::shared_ptr<const contract::Contract> contract = {};
  };

  explicit FollowedFiles(const LoadOptions& options) : options_(options) {}

  /// Those that the patterns match, in order of their names, and those that were in force and have gone.
  std::vector<File*> matching(FileKind kind, const std::vector<Path>& patterns, const Settings& settings);
  /// Null for a file that is left out or cannot be parsed.
  static std::shared_ptr<const Node> document_of(File& file, Problems& problems);
  /// A broken one gives its last good version, if broken files are skipped and there is one.
  Result<std::shared_ptr<const contract::Contract>> contract_in(const Path& path, const Settings& settings);

  /// Null if it has none.
  const FileText& last_good_of(File& file, const Settings& settings) const;
  bool has_changed(File& file, const Settings& settings) const;
  std::map<Path, File>& all() { return files_; }
  /// Adds which files are followed, which of them are broken, and the texts that are in force.
  void describe(Settings& settings);

 private:
  File& open(FileKind kind, const Path& path);

  const LoadOptions& options_;
  std::map<Path, File> files_;
  std::map<FileKind, std::vector<File*>> matched_;
};

/// Puts the configuration together from the versions that `FollowedFiles` gives out, and adds what is wrong with it.
using Assemble = std::function<Settings(Problems&)>;

/// Takes broken files back to their last good versions, or leaves them out, until the rest is valid. With
/// `may_drop` false, it fails before it leaves out a file that has been in force.
Result<Settings, Problems> skip_broken_files(FollowedFiles& files, const Assemble& assemble, bool may_drop);

}  // namespace mcpcanary
