#include "daemon/keys/explanation.hpp"

#include "base/text.hpp"
#include "probes/jose/jwt.hpp"
#include "probes/oauth/claims.hpp"
#include "probes/oauth/token.hpp"

namespace mcpcanary {
namespace {

class Explainer {
 public:
  explicit Explainer(const ExplainInput& facts) : facts_(facts) {}

  Explanation run() {
    if (const auto jwt = jose::Jwt::parse(facts_.token)) {
      out_.header = jwt->header();
      out_.claims = jwt->claims();
      read_times(*jwt);
      check_signature();
      check_claims();
    } else {
      out_.signature = "not checked: the token is opaque, or not a signed JWT";
    }
    read_introspection();
    return std::move(out_);
  }

 private:
  void add_problem(Reason reason, std::string problem) {
    if (!out_.reason) out_.reason = reason;
    out_.problems.push_back(std::move(problem));
  }

  std::string moment(Time time) const {
    const std::string distance = in_words(std::chrono::abs(time - facts_.now));
    return fmt::format("{} ({})", date_and_time(time), time > facts_.now ? "in " + distance : distance + " ago");
  }

  void read_times(const jose::Jwt& jwt) {
    if (const auto issued = jwt.time_claim("iat")) out_.times.push_back("Issued at " + moment(*issued));
    const auto start = jwt.time_claim("nbf");
    const auto end = jwt.time_claim("exp");
    if (start) out_.times.push_back("Valid from " + moment(*start));
    if (end) out_.times.push_back((*end > facts_.now ? "Expires at " : "Expired at ") + moment(*end));
    if (end && *end <= facts_.now) add_problem(Reason::token_expired, "it expired at " + moment(*end));
    if (start > facts_.now) add_problem(Reason::token_not_yet_valid, "it is not valid before " + moment(*start));
  }

  void check_signature() {
    oauth::Token token = oauth::static_token(facts_.token, facts_.now);
    if (lower(token.alg) == "none") {
      out_.verifies = false;
      out_.signature = "there is none";
      return add_problem(Reason::invalid_token, "it is unsigned (alg: none)");
    }
    if (token.alg.starts_with("HS") || !facts_.ledger) {
      out_.signature = "not checked: " + (facts_.ledger ? "a JWKS cannot verify an HMAC" : facts_.ledger.error());
      return;
    }
    const Ledger& ledger = *facts_.ledger;
    token.key = oauth::find_signer(token, ledger, asymmetric_algorithms);
    out_.verifies = !token.key.empty();
    if (const KeyRecord* record = ledger.find(token.key)) return describe_key(ledger, *record, token);
    const bool kid_known = std::any_of(ledger.records().begin(), ledger.records().end(),
                                       [&](const KeyRecord& record) { return record.key.kid == token.kid; });
    out_.signature = "does not verify";
    add_problem(Reason::invalid_token,
                kid_known
                    ? "its signature does not match the key that it names: it was altered, or another key signed it"
                    : "no key that the issuer is known to have published verifies it");
  }

  void describe_key(const Ledger& ledger, const KeyRecord& record, const oauth::Token& token) {
    const std::string key = record.key.label();
    const char* state = record.removed_at     ? "removed"
                        : record.signing()    ? "signing"
                        : record.last_signing ? "published, and no longer signing"
                                              : "published";
    out_.signature = fmt::format("verifies with key {}, which is {}", key, state);
    const auto note = [&](const char* event, std::optional<Time> at) {
      if (at) out_.key_history.push_back(fmt::format("{} at {}", event, moment(*at)));
    };
    note("First seen", record.first_published);
    note("First seen signing", record.first_signing);
    note("Last seen signing", record.last_signing);
    note("Removed from the JWKS", record.removed_at);
    note("Marked compromised", record.compromised_at);
    if (record.compromised_at) add_problem(Reason::invalid_token, fmt::format("key {} is marked compromised", key));
    if (!has(facts_.credential->algorithms, token.alg))
      add_problem(Reason::invalid_token, "its algorithm " + token.alg + " is not allowed");
    if (!record.removed_at) return;
    const bool stranded = !record.compromised_at && !token.expired(facts_.now);
    if (stranded) out_.cause = ledger.kid_reused(record) ? Cause::key_id_reused : Cause::rotation_without_grace;
    add_problem(Reason::invalid_token,
                fmt::format("key {} left the JWKS at {}{}", key, date_and_time(*record.removed_at),
                            stranded ? " while the token was valid: a key rotation without grace period" : ""));
  }

  void check_claims() {
    if (facts_.credential == nullptr) return;
    // It need only suit one of the credential's targets.
    std::optional<std::vector<oauth::ClaimProblem>> fewest;
    for (const std::string& resource : facts_.resources.empty() ? std::vector<std::string>(1) : facts_.resources) {
      auto problems = oauth::claim_problems(out_.claims, *facts_.credential, resource, facts_.now);
      if (!fewest || problems.size() < fewest->size()) fewest = std::move(problems);
    }
    using Kind = oauth::ClaimProblem::Kind;
    for (const auto& [kind, text] : fewest.value_or(std::vector<oauth::ClaimProblem>())) {
      // `read_times` has covered these, without the credential's leeway.
      if (kind != Kind::time)
        add_problem(kind == Kind::scope ? Reason::insufficient_scope : Reason::invalid_claims, text);
    }
  }

  void read_introspection() {
    if (!facts_.introspection) {
      out_.introspection = "no answer: " + facts_.introspection.error();
      return;
    }
    out_.active = member(*facts_.introspection, "active") == true;
    out_.introspection = *out_.active ? "active" : "not active";
    if (*out_.active) return;
    // Some issuers call every JWT inactive, because they keep no record of them.
    const bool decisive = out_.verifies != true || facts_.credential->validation != Validation::jwt_only;
    if (decisive)
      add_problem(out_.verifies == true ? Reason::token_revoked : Reason::invalid_token,
                  "the issuer says that it is not active: revoked, expired or unknown");
  }

  const ExplainInput& facts_;
  Explanation out_;
};

}  // namespace

Explanation explain_token(const ExplainInput& facts) { return Explainer(facts).run(); }

}  // namespace mcpcanary
