#include "config/last_good.hpp"

#include <sys/stat.h>

#include "base/crypto.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

Path folder_of_copies(const Settings& settings) { return settings.database.string() + ".last-good"; }

Path copy_of(const Settings& settings, const Path& file) {
  std::error_code no_working_folder;
  return folder_of_copies(settings) /
         fingerprint(std::filesystem::absolute(file, no_working_folder).lexically_normal().string());
}

}  // namespace

FileText read_last_good(const Settings& settings, const Path& file) {
  auto text = read_file(copy_of(settings, file), limits::config_bytes);
  return text ? std::make_shared<std::string>(std::move(*text)) : nullptr;
}

Result<void> save_last_good(const Settings& settings, const FileTexts& earlier) {
  // An included file may hold a token, and with `token_store: none` no token is written to the disk.
  const FileTexts none;
  std::set<Path> wanted;
  for (const auto& [file, text] : settings.token_store == TokenStorage::file ? settings.good_files : none) {
    const Path& copy = *wanted.insert(copy_of(settings, file)).first;
    const bool known = earlier.contains(file) && !file_stamp(copy).empty();
    if (const FileText saved = known ? earlier.at(file) : read_last_good(settings, file); saved && *saved == *text)
      continue;
    mkdir(copy.parent_path().c_str(), S_IRWXU);
    if (auto written = write_private_file(copy, *text); !written) return written;
  }
  std::error_code missing;
  for (std::filesystem::directory_iterator next(folder_of_copies(settings), missing), end; next != end;
       next.increment(missing)) {
    if (!wanted.contains(next->path())) std::filesystem::remove(next->path(), missing);
  }
  return {};
}

}  // namespace mcpcanary
