#pragma once

#include "base/worker.hpp"
#include "probes/mcp/reply.hpp"

namespace mcpcanary::mcp {

using ReplyPointer = std::shared_ptr<const Reply>;

/// Parses large replies off the loop, and does not parse a tool list that some target still holds.
class ReplyReader {
 public:
  explicit ReplyReader(Loop& loop) : caught_up_(loop) {}

  /// As `parse_reply`.
  Task<Result<ReplyPointer>> read(std::string text, std::optional<Listing> listing);
  /// For other work on a reply that may take long. The job must own all that it uses.
  template <class T>
  Task<T> work_out(std::function<T()> job) {
    const auto outcome = std::make_shared<T>();
    std::function<void()> run = [outcome, job = std::move(job)] { *outcome = job(); };
    co_await worker_.run(std::move(run));
    co_return std::move(*outcome);
  }
  /// Returns when so little is waiting to be parsed that another large reply can follow.
  Task<> catch_up();
  /// Ends the thread.
  void halt() { worker_.join(); }

 private:
  void remember(std::string key, const ReplyPointer& reply);

  /// By the digest of the text. The targets that list them keep them alive.
  std::map<std::string, std::weak_ptr<const Reply>> known_;
  std::size_t next_sweep_ = 0;
  std::size_t bytes_waiting_ = 0;
  Signal caught_up_;
  Worker worker_;
};

}  // namespace mcpcanary::mcp
