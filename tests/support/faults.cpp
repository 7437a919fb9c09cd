// Preloaded into the daemon, for faults that a test cannot cause on the machine itself.
#include <dlfcn.h>
#include <netdb.h>
#include <pthread.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <ctime>
#include <string_view>
#include <tuple>

namespace {

template <class Function>
Function* original(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

bool file_exists(const char* variable) {
  const char* file = std::getenv(variable);
  return file != nullptr && access(file, F_OK) == 0;
}

void tell(std::string_view line) { std::ignore = write(STDERR_FILENO, line.data(), line.size()); }

/// Each sync takes $SYNC_DELAY_MS more, and one on the main thread says so on standard error.
void delay_sync() {
  const char* milliseconds = std::getenv("SYNC_DELAY_MS");
  if (milliseconds == nullptr) return;
  if (gettid() == getpid()) tell("fault: the main thread waits for the disk\n");
  usleep(std::strtol(milliseconds, nullptr, 10) * 1000);
}

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): the C library's own names are reserved.

/// The wall clock steps by $CLOCK_STEP_SECONDS once the file $CLOCK_STEP_FILE exists.
extern "C" int clock_gettime(clockid_t clock, timespec* time) noexcept {
  const int status = original<decltype(clock_gettime)>("clock_gettime")(clock, time);
  const bool stepped = clock == CLOCK_REALTIME && file_exists("CLOCK_STEP_FILE");
  const char* seconds = stepped ? std::getenv("CLOCK_STEP_SECONDS") : nullptr;
  if (seconds != nullptr) time->tv_sec += std::strtol(seconds, nullptr, 10);
  return status;
}

/// No query leaves the machine. A name under .test is loopback once the file $DNS_REPAIR_FILE exists, and until then
/// unknown; a name under .hang.test takes half a minute to fail.
extern "C" int getaddrinfo(const char* name, const char* service, const addrinfo* hints, addrinfo** result) {
  if (name != nullptr && std::string_view(name).ends_with(".test")) {
    if (std::string_view(name).ends_with(".hang.test")) sleep(30);
    if (!file_exists("DNS_REPAIR_FILE")) return EAI_NONAME;
    name = "127.0.0.1";
  }
  return original<decltype(getaddrinfo)>("getaddrinfo")(name, service, hints, result);
}

extern "C" int fsync(int file) {
  delay_sync();
  return original<decltype(fsync)>("fsync")(file);
}

extern "C" int fdatasync(int file) {
  delay_sync();
  return original<decltype(fdatasync)>("fdatasync")(file);
}

/// No thread can be started while the file $NO_THREADS_FILE exists.
extern "C" int pthread_create(pthread_t* thread, const pthread_attr_t* attributes, void* (*run)(void*),
                              void* argument) noexcept {
  if (!file_exists("NO_THREADS_FILE"))
    return original<decltype(pthread_create)>("pthread_create")(thread, attributes, run, argument);
  tell("fault: no thread\n");
  return EAGAIN;
}

// NOLINTEND(readability-inconsistent-declaration-parameter-name)
