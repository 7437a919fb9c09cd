#include "config/followed_files.hpp"

#include "base/text.hpp"
#include "config/last_good.hpp"

namespace mcpcanary {
namespace {

Result<contract::Contract> parse_contract(const std::string& bytes) {
  return decode_text(bytes).and_then(contract::parse);
}

/// A file that has never been good may still say whose it is.
Labels labels_in_defaults(const Node* node) {
  for (const char* key : {"defaults", "labels"}) {
    if (node == nullptr) return {};
    const auto entry = std::ranges::find(node->entries, key, &Node::Entry::key);
    node = entry == node->entries.end() ? nullptr : entry->value.get();
  }
  Labels labels;
  for (const Node::Entry& entry : node == nullptr ? std::vector<Node::Entry>() : node->entries) {
    if (!entry.key.empty() && !entry.value->text.empty()) labels[printable(entry.key)] = printable(entry.value->text);
  }
  return labels;
}

BrokenFile report_of(FollowedFiles::File& file, const Settings& settings) {
  constexpr std::size_t most_problems = 10;
  using Version = FollowedFiles::Version;
  BrokenFile broken{.file = file.path.string(), .kind = file.kind, .kept = file.version == Version::last_good};
  for (const Problem& problem : std::span(file.problems).first(std::min(most_problems, file.problems.size()))) {
    broken.problems.push_back(
        Problem{problem.file, problem.line, problem.for_alerts.empty() ? problem.message : problem.for_alerts}.text());
  }
  if (const auto* own = find_in(settings.targets_by_file, broken.file)) broken.targets = *own;
  if (file.kind == FileKind::included)
    broken.labels = labels_in_defaults(file.parsed[broken.kept ? Version::last_good : Version::present].first.get());
  return broken;
}

}  // namespace

FollowedFiles::File& FollowedFiles::open(FileKind kind, const Path& path) {
  const auto [entry, is_new] = files_.try_emplace(path, File{path, kind});
  File& file = entry->second;
  if (!is_new) return file;
  file.stamp = file_stamp(path);
  file.present =
      read_file(path, kind == FileKind::contract ? limits::contract_bytes : limits::config_bytes)
          .map([](std::string&& text) -> FileText { return std::make_shared<std::string>(std::move(text)); });
  return file;
}

std::vector<FollowedFiles::File*> FollowedFiles::matching(FileKind kind, const std::vector<Path>& patterns,
                                                          const Settings& settings) {
  if (matched_.contains(kind)) return matched_.at(kind);
  std::vector<File*>& found = matched_[kind];
  for (const Path& path : matching_files(patterns, settings.file)) found.push_back(&open(kind, path));
  if (kind != FileKind::included || options_.running == nullptr) return found;
  for (const Path& path : options_.running->included_files) {
    if (files_.contains(path)) continue;
    found.push_back(&files_.try_emplace(path, File{.path = path, .kind = kind, .removed = true}).first->second);
  }
  std::ranges::sort(found, {}, &File::path);
  return found;
}

const FileText& FollowedFiles::last_good_of(File& file, const Settings& settings) const {
  if (file.last_good) return *file.last_good;
  if (options_.running == nullptr) return file.last_good.emplace(read_last_good(settings, file.path));
  const FileText* text = find_in(options_.running->good_files, file.path);
  return file.last_good.emplace(text == nullptr ? nullptr : *text);
}

bool FollowedFiles::has_changed(File& file, const Settings& settings) const {
  const FileText& earlier = last_good_of(file, settings);
  return !earlier || !file.present || !*file.present || **file.present != *earlier;
}

std::shared_ptr<const Node> FollowedFiles::document_of(File& file, Problems& problems) {
  const bool present = file.version == Version::present;
  if (file.version == Version::none || (present && file.removed)) return nullptr;
  const auto [entry, is_new] = file.parsed.try_emplace(file.version);
  auto& [root, complaints] = entry->second;
  if (is_new && present && !file.present) {
    complaints.push_back({file.path.string(), 0, file.present.error()});
  } else if (is_new) {
    root = parse_document(present ? **file.present : **file.last_good, file.path.string(), complaints);
  }
  problems.insert(problems.end(), complaints.begin(), complaints.end());
  return root;
}

Result<std::shared_ptr<const contract::Contract>> FollowedFiles::contract_in(const Path& path,
                                                                             const Settings& settings) {
  File& file = open(FileKind::contract, path);
  if (file.kind != FileKind::contract) return fail("{} is included or a target file too", path.string());
  if (!file.contract && file.problems.empty()) {
    auto parsed = file.present.and_then([&](const FileText& text) {
      return parse_contract(*text).map_error([&](const std::string& error) { return path.string() + " " + error; });
    });
    if (!parsed) file.problems = {{path.string(), 0, parsed.error()}};
    if (!parsed && options_.skips_broken_files && last_good_of(file, settings)) {
      parsed = parse_contract(**file.last_good);
      file.version = Version::last_good;
    }
    if (parsed) file.contract = std::make_shared<contract::Contract>(std::move(*parsed));
  }
  if (!file.contract) return fail("{}", file.problems.front().message);
  return file.contract;
}

void FollowedFiles::describe(Settings& settings) {
  for (auto& [path, file] : files_) {
    const bool is_contract = file.kind == FileKind::contract;
    // A contract that only a broken file names is followed too, since mending it may mend that file.
    if (is_contract) settings.contract_files.push_back(path);
    if (!file.removed) settings.file_stamps[path] = file.stamp;
    if (is_contract ? !settings.targets_by_file.contains(path.string()) || !file.contract
                    : file.removed && file.version == Version::present)
      continue;
    if (file.version != Version::none) {
      settings.good_files[path] = file.version == Version::present ? *file.present : *file.last_good;
      if (file.kind == FileKind::included) settings.included_files.push_back(path);
    }
    if (file.version == Version::present) continue;
    settings.broken_files.push_back(report_of(file, settings));
    settings.skipped.insert(settings.skipped.end(), file.problems.begin(), file.problems.end());
  }
}

Result<contract::Contract> read_contract(const Path& file) {
  return read_file(file, limits::contract_bytes).and_then([&](const std::string& bytes) {
    return parse_contract(bytes).map_error([&](const std::string& error) { return file.string() + " " + error; });
  });
}

}  // namespace mcpcanary
