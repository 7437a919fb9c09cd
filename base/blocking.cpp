#include "base/blocking.hpp"

#include <future>
#include <thread>

namespace mcpcanary {

Task<> run_on_thread(std::function<void(std::stop_token)> job) {
  if (VirtualClock::current() != nullptr) {
    job({});
    co_return;
  }
  std::packaged_task<void(std::stop_token)> task(std::move(job));
  auto outcome = task.get_future();
  std::jthread thread;
  while (!thread.joinable()) {
    try {
      thread = std::jthread(std::ref(task));
    } catch (const std::system_error&) {
      // A limit such as systemd's TasksMax is often reached only for a moment.
    }
    if (!thread.joinable()) co_await sleep_for(100ms);
  }
  for (int looks = 0; outcome.wait_for(0s) != std::future_status::ready; ++looks)
    co_await sleep_for(doubled(1ms, looks, 20ms));
  outcome.get();
}

Task<> run_on_disk(std::function<void()> job) {
  // A disk that hangs must not use up the threads that lookups and mail need.
  constexpr int most_running = 32;
  static thread_local int running = 0;
  // NOLINTNEXTLINE(bugprone-infinite-loop): other tasks lower the count while this one sleeps.
  while (running == most_running) co_await sleep_for(20ms);
  const Semaphore::Permit counted(&++running, [](int* count) { --*count; });
  std::function<void(std::stop_token)> to_the_end = [&job](const std::stop_token& /*ignored*/) { job(); };
  co_await run_on_thread(std::move(to_the_end));
}

Task<Result<void>> save_private_file(Path path, Secret content) {
  Result<void> saved;
  std::function<void()> write = [&] { saved = write_private_file(path, content.reveal()); };
  co_await run_on_disk(std::move(write));
  co_return saved;
}

}  // namespace mcpcanary
