#pragma once

#include <gmock/gmock.h>
#include <rapidcheck.h>

#include <cstdlib>

#include "base/files.hpp"
#include "base/json.hpp"
#include "base/text.hpp"
#include "probes/jose/jwt.hpp"
#include "probes/oauth/token.hpp"

namespace mcpcanary {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;

/// Thursday, 2026-01-01.
inline constexpr Time noon = std::chrono::sys_days(std::chrono::year(2026) / 1 / 1) + 12h;

/// The same cases on every run. A failure prints the smallest.
template <class Property>
void check_property(Property property, int cases = 200) {
  rc::detail::TestParams parameters;
  parameters.seed = 20260101;
  parameters.maxSuccess = cases;
  const auto result = rc::detail::checkTestable(property, rc::detail::TestMetadata(), parameters);
  std::ostringstream report;
  rc::detail::printResultMessage(result, report);
  EXPECT_TRUE(result.template is<rc::detail::SuccessResult>()) << report.str();
}

class TemporaryFolder {
 public:
  TemporaryFolder() {
    std::string pattern = testing::TempDir() + "mcpcanary-XXXXXX";
    path_ = mkdtemp(pattern.data());
  }
  TemporaryFolder(const TemporaryFolder&) = delete;
  TemporaryFolder& operator=(const TemporaryFolder&) = delete;
  ~TemporaryFolder() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }
  Path operator/(const std::string& name) const { return path_ / name; }

 private:
  Path path_;
};

/// A signing key that is the same whenever it is asked for by name.
inline const jose::PrivateKey& key_named(const std::string& name) {
  static std::map<std::string, jose::PrivateKey> keys;
  return (keys.contains(name) ? keys.find(name) : keys.emplace(name, jose::PrivateKey::generate("EdDSA")).first)
      ->second;
}

inline KeyList key_set(const std::vector<std::string>& kids) {
  KeyList set;
  for (const std::string& kid : kids) {
    Json jwk = key_named(kid).public_jwk();
    jwk["kid"] = kid;
    set.push_back(jose::PublicKey::from_jwk(jwk).value());
  }
  return set;
}

inline oauth::Token token_signed_by(const std::string& kid, Time now, Duration lifetime = 1h) {
  const Json claims = {{"iat", unix_seconds(now)}, {"exp", unix_seconds(now + lifetime)}};
  return oauth::minted_token(jose::sign_jwt({{"alg", "EdDSA"}, {"kid", kid}}, claims, key_named(kid)).value(),
                             {now, lifetime, std::nullopt, 1h});
}

}  // namespace mcpcanary
