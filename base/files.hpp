#pragma once

#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "base/result.hpp"

namespace mcpcanary {

using Path = std::filesystem::path;

class FileDescriptor {
 public:
  explicit FileDescriptor(int number = -1) : number_(number) {}
  FileDescriptor(FileDescriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
  FileDescriptor& operator=(FileDescriptor&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  ~FileDescriptor();

  int get() const { return number_; }
  explicit operator bool() const { return number_ >= 0; }

 private:
  int number_;
};

Result<std::string> read_file(const Path& path, std::size_t most_bytes);
/// Replaces a file in one step, with mode 0600, and returns once the change is on disk.
Result<void> write_private_file(const Path& path, std::string_view content);
/// Takes the next piece of a text.
using TextSink = std::function<void(std::string_view)>;
/// The same for content that is made in pieces, and is too large to hold whole.
Result<void> write_private_file(const Path& path, const std::function<void(const TextSink&)>& produce);
/// Holds an exclusive lock until the descriptor closes. Gives nothing if another process holds it.
Result<std::optional<FileDescriptor>> try_lock_file(const Path& path);
/// Text that differs whenever the file has been rewritten; empty if there is no such file.
std::string file_stamp(const Path& path);

}  // namespace mcpcanary
