#include "probes/http/transfer.hpp"

namespace mcpcanary::http {

Transfer::Transfer(Loop& loop, Request request) : request_(std::move(request)), changed_(loop), loop_(loop) {
  response_.url = request_.url;
}

Task<> Transfer::end() {
  while (!done_) co_await changed_.wait();
}

Task<> Transfer::wait_within(Duration timeout, bool for_body) {
  const auto over = [&] { return done_ || (for_body && !response_.body.empty()); };
  if (over()) co_return;
  Timer give_up(loop_);
  give_up.set_in(timeout, [this] { changed_.notify(); });
  while (!over() && give_up.is_set()) co_await changed_.wait();
}

}  // namespace mcpcanary::http
