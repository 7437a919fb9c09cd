#include "daemon/demo/sandbox.hpp"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstring>

#include "base/limits.hpp"
#include "base/text.hpp"

namespace mcpcanary::demo {

Result<void> Sandbox::start(const std::string& config) {
  std::string pattern = (std::filesystem::temp_directory_path() / "mcpcanary-demo-XXXXXX").string();
  if (mkdtemp(pattern.data()) == nullptr) return fail("cannot create {}: {}", pattern, std::strerror(errno));
  folder_ = pattern;
  if (auto written = write_private_file(config_file(), config); !written) return written;
  const FileDescriptor log(open((folder_ / "log").c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
  const Path program = std::filesystem::read_symlink("/proc/self/exe");
  const Path file = config_file();
  daemon_ = fork();
  if (daemon_ < 0) return fail("cannot start the daemon: {}", std::strerror(errno));
  if (daemon_ > 0) return {};
  // It must not outlive a demo that is killed.
  prctl(PR_SET_PDEATHSIG, SIGTERM);
  dup2(log.get(), STDERR_FILENO);
  execl(program.c_str(), "mcpcanary", "run", "--config", file.c_str(), nullptr);
  _exit(1);
}

Sandbox::~Sandbox() {
  if (daemon_ > 0 && kill(daemon_, SIGTERM) == 0) waitpid(daemon_, nullptr, 0);
  std::error_code ignored;
  if (!folder_.empty()) std::filesystem::remove_all(folder_, ignored);
}

std::string Sandbox::log() const { return read_file(folder_ / "log", limits::mebibyte).value_or(""); }

std::string Sandbox::url() const {
  for (const std::string& line : split(log(), "\n")) {
    if (contains(line, "listens on ")) return split(line, " ").back();
  }
  return "";
}

}  // namespace mcpcanary::demo
