#include "probes/oauth/refresh.hpp"

#include "base/crypto.hpp"

namespace mcpcanary::oauth {
namespace {

tl::unexpected<Failure> cannot_refresh(const std::string& why) {
  return failure(Failure::Kind::client_rejected, "the monitor cannot use its refresh token: " + why);
}

}  // namespace

RefreshChain::RefreshChain(const SecretSource& source, const Path& database)
    : configured_(source.literal), file_(source.file) {
  if (file_.empty()) file_ = database.string() + ".refresh-" + fingerprint(configured_.reveal()).substr(0, 12);
}

Task<Result<FileDescriptor>> RefreshChain::lock() const {
  for (const Instant deadline = steady_now() + 30s; steady_now() < deadline;) {
    auto lock = try_lock_file(file_.string() + ".lock");
    if (!lock) co_return fail("{}", lock.error());
    if (*lock) co_return std::move(**lock);
    co_await sleep_for(20ms);
  }
  co_return fail("another process has locked {}", file_.string());
}

Result<Secret> RefreshChain::read_token() {
  if (unsaved_.empty() && file_stamp(file_).empty()) unsaved_ = configured_;
  if (!unsaved_.empty()) {
    if (const auto saved = write_private_file(file_, unsaved_.reveal()); !saved) return fail("{}", saved.error());
    unsaved_ = Secret();
  }
  return SecretSource{Secret(), file_}.read();
}

Task<Outcome<Grant>> RefreshChain::refresh(IssuerClient& issuer, std::string resource) {
  const auto held = co_await lock();
  if (!held) co_return cannot_refresh(held.error());
  const auto token = read_token();
  if (!token) co_return cannot_refresh(token.error());

  // The note names one version of the file, so replacing or touching the file lifts it.
  const std::string heading = file_stamp(file_) + "\n";
  if (const auto earlier = read_file(note(), limits::token_bytes); earlier && earlier->starts_with(heading)) {
    co_return failure(Failure::Kind::client_rejected, fmt::format("{}; put a new refresh token in {}",
                                                                  earlier->substr(heading.size()), file_.string()));
  }
  if (!known_not_to_rotate_) {
    const auto noted = write_private_file(
        note(), heading + "a refresh got no answer, so the token may be spent and is not sent again");
    if (!noted) co_return cannot_refresh(noted.error());
  }

  auto grant = co_await issuer.request_token(std::move(resource), *token);
  if (!grant && grant.error().code == "invalid_grant") {
    write_private_file(note(), heading + grant.error().detail);
    co_return grant;
  }
  if (!grant && grant.error().unanswered) co_return grant;
  if (grant) known_not_to_rotate_ = grant->refresh_token.empty() || grant->refresh_token == *token;
  if (grant && !known_not_to_rotate_) {
    unsaved_ = grant->refresh_token;
    if (const auto saved = read_token(); !saved) co_return cannot_refresh(saved.error());
  }
  std::error_code absent;
  std::filesystem::remove(note(), absent);
  co_return grant;
}

}  // namespace mcpcanary::oauth
