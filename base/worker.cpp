#include "base/worker.hpp"

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/use_awaitable.hpp>

namespace mcpcanary {
namespace {

Task<> call(std::function<void()> job) {
  job();
  co_return;
}

}  // namespace

Task<> Worker::run(std::function<void()> job) {
  return asio::co_spawn(pool_, call(std::move(job)), asio::use_awaitable);
}

}  // namespace mcpcanary
