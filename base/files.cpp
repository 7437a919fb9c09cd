#include "base/files.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>
#include <array>
#include <system_error>

#include "base/text.hpp"

namespace mcpcanary {
namespace {

tl::unexpected<std::string> cannot(std::string_view verb, const Path& path) {
  return fail("cannot {} {}: {}", verb, path.string(), std::generic_category().message(errno));
}

Path folder_of(const Path& path) { return path.has_parent_path() ? path.parent_path() : "."; }

/// A command run through sudo must leave files that the daemon's own user can still open.
bool keep_owner(const FileDescriptor& file, const Path& path) {
  struct stat model {};
  if (geteuid() != 0 || (stat(path.c_str(), &model) != 0 && stat(folder_of(path).c_str(), &model) != 0)) return true;
  return fchown(file.get(), model.st_uid, model.st_gid) == 0 || errno == EPERM || errno == EINVAL;
}

bool write_all(const FileDescriptor& file, std::string_view content) {
  while (!content.empty()) {
    const ssize_t written = write(file.get(), content.data(), content.size());
    if (written < 0 && errno != EINTR) return false;
    if (written > 0) content.remove_prefix(written);
  }
  return true;
}

}  // namespace

FileDescriptor::~FileDescriptor() {
  if (number_ >= 0) close(number_);
}

Result<std::string> read_file(const Path& path, std::size_t most_bytes) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return cannot("read", path);
  std::string content;
  std::array<char, 16384> buffer{};
  for (ssize_t count = 0; (count = read(file.get(), buffer.data(), buffer.size())) != 0;) {
    if (count < 0 && errno != EINTR) return cannot("read", path);
    if (count > 0) content.append(buffer.data(), count);
    if (content.size() > most_bytes) return fail("{} is larger than {}", path.string(), size_in_words(most_bytes));
  }
  return content;
}

Result<void> write_private_file(const Path& path, std::string_view content) {
  return write_private_file(path, [&](const TextSink& write) { write(content); });
}

Result<void> write_private_file(const Path& path, const std::function<void(const TextSink&)>& produce) {
  // One fixed name, so that a crash leaves at most one copy behind and the next write removes it.
  const std::string draft = path.string() + ".new";
  unlink(draft.c_str());
  const FileDescriptor file(open(draft.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file) return cannot("write", path);
  bool written = keep_owner(file, path);
  produce([&](std::string_view piece) { written = written && write_all(file, piece); });
  if (!written || fsync(file.get()) != 0 || rename(draft.c_str(), path.c_str()) != 0) {
    auto error = cannot("write", path);
    unlink(draft.c_str());
    return error;
  }
  const FileDescriptor folder(open(folder_of(path).c_str(), O_RDONLY | O_CLOEXEC));
  if (folder) fsync(folder.get());
  return {};
}

Result<std::optional<FileDescriptor>> try_lock_file(const Path& path) {
  FileDescriptor file(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!file || !keep_owner(file, folder_of(path))) return cannot("create", path);
  if (flock(file.get(), LOCK_EX | LOCK_NB) == 0) return std::optional(std::move(file));
  if (errno == EWOULDBLOCK) return std::optional<FileDescriptor>();
  return cannot("lock", path);
}

std::string file_stamp(const Path& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) return {};
  return fmt::format("{}:{}:{}.{}", status.st_ino, status.st_size, status.st_mtim.tv_sec, status.st_mtim.tv_nsec);
}

}  // namespace mcpcanary
