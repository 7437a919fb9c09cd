// Preloaded into the daemon, for faults that a test cannot cause on the machine itself.
#include <dlfcn.h>
#include <netdb.h>
#include <unistd.h>

#include <cstdlib>
#include <ctime>
#include <string_view>

namespace {

template <class Function>
Function* original(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): the C library's own names are reserved.

/// The wall clock steps by $CLOCK_STEP_SECONDS once the file $CLOCK_STEP_FILE exists.
extern "C" int clock_gettime(clockid_t clock, timespec* time) noexcept {
  const int status = original<decltype(clock_gettime)>("clock_gettime")(clock, time);
  const char* file = clock == CLOCK_REALTIME ? std::getenv("CLOCK_STEP_FILE") : nullptr;
  const char* seconds = file != nullptr && access(file, F_OK) == 0 ? std::getenv("CLOCK_STEP_SECONDS") : nullptr;
  if (seconds != nullptr) time->tv_sec += std::strtol(seconds, nullptr, 10);
  return status;
}

/// No query leaves the machine. A name under .test is loopback once the file $DNS_REPAIR_FILE exists, and until then
/// unknown; a name under .hang.test takes half a minute to fail.
extern "C" int getaddrinfo(const char* name, const char* service, const addrinfo* hints, addrinfo** result) {
  if (name != nullptr && std::string_view(name).ends_with(".test")) {
    if (std::string_view(name).ends_with(".hang.test")) sleep(30);
    const char* repaired = std::getenv("DNS_REPAIR_FILE");
    if (repaired == nullptr || access(repaired, F_OK) != 0) return EAI_NONAME;
    name = "127.0.0.1";
  }
  return original<decltype(getaddrinfo)>("getaddrinfo")(name, service, hints, result);
}

// NOLINTEND(readability-inconsistent-declaration-parameter-name)
