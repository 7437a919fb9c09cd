// Which file is to blame when the files of a configuration do not fit together. It is always one that has changed.
#include "base/text.hpp"
#include "config/followed_files.hpp"

namespace mcpcanary {
namespace {

class VersionChooser {
  using File = FollowedFiles::File;
  using Version = FollowedFiles::Version;

 public:
  VersionChooser(FollowedFiles& files, const Assemble& assemble, bool may_drop)
      : files_(files), assemble_(assemble), may_drop_(may_drop), settings_(assemble(problems_)) {}

  Result<Settings, Problems> run() {
    while (!problems_.empty()) {
      if (!step_back_by_own_problems() && !step_back_what_breaks_others() && !step_back_the_rest())
        return tl::unexpected(problems_to_report());
      settings_ = assemble_(problems_ = {});
    }
    // A file may have been broken only by the version of another that has been taken back since.
    for (auto& entry : files_.all()) {
      const auto crosses = [](const Problem& problem) { return problem.crosses_files; };
      if (entry.second.version != Version::present && std::ranges::all_of(entry.second.problems, crosses))
        try_present_version(entry.second);
    }
    return std::move(settings_);
  }

 private:
  /// Null for a problem of the main file.
  File* file_of(const Problem& problem) {
    File* file = find_in(files_.all(), problem.file);
    return file != nullptr && file->kind != FileKind::contract ? file : nullptr;
  }

  std::optional<Version> earlier_version(File& file) {
    if (!files_.last_good_of(file, settings_)) return Version::none;
    if (file.version == Version::present) return Version::last_good;
    return may_drop_ ? std::optional(Version::none) : std::nullopt;
  }

  bool step_back(const std::function<bool(const Problem&, File&)>& blames) {
    std::map<File*, Problems> blamed;
    for (const Problem& problem : problems_) {
      if (File* file = file_of(problem); file != nullptr && blames(problem, *file)) blamed[file];
    }
    for (const Problem& problem : problems_) {
      if (Problems* own = find_in(blamed, file_of(problem))) own->push_back(problem);
    }
    bool moved = false;
    for (auto& [file, problems] : blamed) {
      const auto earlier = earlier_version(*file);
      if (!earlier) continue;
      if (std::exchange(file->version, *earlier) == Version::present) file->problems = std::move(problems);
      moved = true;
    }
    return moved;
  }

  bool step_back_by_own_problems() {
    return step_back([&](const Problem& problem, File& file) {
      return !problem.crosses_files || (file.version == Version::present && files_.has_changed(file, settings_));
    });
  }

  /// A file that takes a name which another has, or drops a credential which another uses.
  bool step_back_what_breaks_others() {
    if (std::ranges::none_of(problems_, &Problem::crosses_files)) return false;
    for (auto& [path, file] : files_.all()) {
      if (file.kind == FileKind::contract || file.version != Version::present || !files_.has_changed(file, settings_))
        continue;
      file.version = earlier_version(file).value();
      Problems without;
      assemble_(without);
      std::ranges::set_difference(problems_, without, std::back_inserter(file.problems));
      if (!file.problems.empty()) return true;
      file.version = Version::present;
    }
    return false;
  }

  bool step_back_the_rest() {
    return step_back([](const Problem& /*any*/, File& /*any*/) { return true; });
  }

  void try_present_version(File& file) {
    const Version fallback = std::exchange(file.version, Version::present);
    Problems problems;
    Settings settings = assemble_(problems);
    if (problems.empty()) settings_ = std::move(settings);
    if (!problems.empty()) file.version = fallback;
    file.problems = std::move(problems);
  }

  /// What is wrong with the files as they are on the disk, which is what their authors can see.
  Problems problems_to_report() {
    for (auto& entry : files_.all()) entry.second.version = Version::present;
    Problems present;
    assemble_(present);
    return present.empty() ? problems_ : present;
  }

  FollowedFiles& files_;
  const Assemble& assemble_;
  bool may_drop_;
  /// In order.
  Problems problems_;
  Settings settings_;
};

}  // namespace

Result<Settings, Problems> skip_broken_files(FollowedFiles& files, const Assemble& assemble, bool may_drop) {
  return VersionChooser(files, assemble, may_drop).run();
}

}  // namespace mcpcanary
