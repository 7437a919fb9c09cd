#include "probes/jose/jwt.hpp"

#include "base/encoding.hpp"

namespace mcpcanary::jose {
namespace {

Json decode_object(std::string_view part) {
  auto json = parse_json(decode_base64(part).value_or(""));
  return json && json->is_object() ? std::move(*json) : Json();
}

}  // namespace

Result<Jwt> Jwt::parse(const Secret& token) {
  const std::string_view text = token.reveal();
  if (text.size() > limits::token_bytes || std::count(text.begin(), text.end(), '.') != 2) {
    return fail("not a signed JWT: it does not have three parts");
  }
  const auto first = text.find('.');
  Jwt jwt;
  jwt.token_ = token;
  jwt.header_ = decode_object(text.substr(0, first));
  jwt.claims_ = decode_object(text.substr(first + 1, text.rfind('.') - first - 1));
  if (jwt.alg().empty() || jwt.claims_.is_null()) return fail("not a signed JWT: its header or claims are not JSON");
  return jwt;
}

std::optional<Time> Jwt::time_claim(std::string_view name) const {
  const auto seconds = number_at(claims_, name);
  return seconds ? std::optional(from_unix(*seconds)) : std::nullopt;
}

bool Jwt::signed_by(const PublicKey& key) const {
  const std::string_view text = token_.reveal();
  const auto last = text.rfind('.');
  const auto signature = decode_base64(text.substr(last + 1));
  return signature && key.verifies(alg(), text.substr(0, last), *signature);
}

std::string signing_input(const Json& header, const Json& claims) {
  return base64url(dump(header)) + "." + base64url(dump(claims));
}

Result<Secret> sign_jwt(const Json& header, const Json& claims, const PrivateKey& key) {
  const std::string input = signing_input(header, claims);
  return key.sign(text_at(header, "alg"), input).map([&](const std::string& signature) {
    return Secret(input + "." + base64url(signature));
  });
}

}  // namespace mcpcanary::jose
