#include "tests/sim/models/users.hpp"

namespace mcpcanary::sim {
namespace {

constexpr int users = 6;

}  // namespace

Users::Users(Server& server, std::uint64_t seed, std::function<void(const Harm&)> record)
    : server_(server), random_(seed), record_(std::move(record)) {
  // They signed in at different times before the story begins.
  const Issuer& issuer = server_.issuer();
  for (int user = 0; user < users; ++user) {
    auto& token = tokens_.emplace_back(issuer.sign_in(server_.url()));
    if (token) token->expires_at -= issuer.lifetime() * user / (users + 1);
  }
  VirtualClock::current()->schedule(steady_now(), [this] { take_turn(); });
}

void Users::take_turn() {
  call_as(tokens_[turns_++ % tokens_.size()]);
  intrude();
  VirtualClock::current()->schedule(steady_now() + 5s + Duration(random_() % 10'000), [this] { take_turn(); });
}

void Users::call_as(std::optional<Claims>& token) {
  const Issuer& issuer = server_.issuer();
  if (!token || wall_now() >= token->expires_at - issuer.lifetime() / 10) {
    if (auto fresh = issuer.sign_in(server_.url())) token = std::move(fresh);
    if (!token || wall_now() >= token->expires_at) return suffer(issuer.fault());
  }
  const auto refusal = server_.call(&*token, random_());
  // The tokens of a stolen key are meant to stop working.
  if (refusal && !issuer.stolen.contains(token->signer->material)) suffer(refusal->why);
}

void Users::intrude() {
  if (!server_.call(nullptr, random_())) return suffer(Cause::auth_not_enforced);
  for (const std::string& material : server_.issuer().stolen) {
    const Claims forged{"intruder", Key{material, material}, server_.url(), "read", wall_now(), wall_now() + 1h};
    if (!server_.call(&forged, random_())) suffer(Cause::compromised_key_trusted);
  }
}

}  // namespace mcpcanary::sim
