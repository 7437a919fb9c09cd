#include "probes/mcp/reply_reader.hpp"

#include "base/crypto.hpp"
#include "base/limits.hpp"

namespace mcpcanary::mcp {
namespace {

/// Parsing this much takes a fraction of a millisecond, which is about what a hand-over to the worker costs.
constexpr std::size_t most_parsed_on_loop = 8 * limits::kibibyte;
constexpr std::size_t most_bytes_waiting = 2 * limits::mebibyte;

/// Whether what remains of a tool list is small enough to keep from one probe to the next.
bool is_worth_keeping(const Reply& reply) {
  return reply.tools && reply.messages.size() == 1 && dump(reply.messages.front()).size() <= most_parsed_on_loop &&
         dump(reply.tools->called).size() <= 8 * most_parsed_on_loop;
}

struct Parse {
  std::string text;
  std::optional<Listing> listing;
  Result<ReplyPointer> outcome = nullptr;

  void run() {
    auto reply = parse_reply(text, listing);
    if (reply) reply->reusable = is_worth_keeping(*reply);
    outcome =
        std::move(reply).map([](Reply parsed) -> ReplyPointer { return std::make_shared<Reply>(std::move(parsed)); });
    std::string().swap(text);
  }
};

}  // namespace

Task<Result<ReplyPointer>> ReplyReader::read(std::string text, std::optional<Listing> listing) {
  std::string key = listing ? fmt::format("{}{} {} {} {}", private_digest(text), listing->id, listing->modern,
                                          listing->definitions == contract::Definition::needed, listing->called)
                            : std::string();
  if (const auto known = known_.find(key); known != known_.end()) {
    if (ReplyPointer reply = known->second.lock()) co_return reply;
  }
  const std::size_t bytes = text.size();
  const auto parse = std::make_shared<Parse>(Parse{std::move(text), std::move(listing)});
  if (bytes <= most_parsed_on_loop) {
    parse->run();
  } else {
    bytes_waiting_ += bytes;
    std::function<void()> job = [parse] {
      try {
        parse->run();
      } catch (const std::bad_alloc&) {
        parse->outcome = fail("does not fit in memory");
      }
    };
    co_await worker_.run(std::move(job));
    bytes_waiting_ -= bytes;
    caught_up_.notify();
  }
  if (parse->outcome && (*parse->outcome)->reusable) remember(std::move(key), *parse->outcome);
  co_return std::move(parse->outcome);
}

Task<> ReplyReader::catch_up() {
  while (bytes_waiting_ > most_bytes_waiting) co_await caught_up_.wait();
}

void ReplyReader::remember(std::string key, const ReplyPointer& reply) {
  known_[std::move(key)] = reply;
  if (known_.size() < next_sweep_) return;
  std::erase_if(known_, [](const auto& entry) { return entry.second.expired(); });
  next_sweep_ = 2 * known_.size() + 16;
}

}  // namespace mcpcanary::mcp
