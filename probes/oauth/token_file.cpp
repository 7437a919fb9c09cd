#include "probes/oauth/token_file.hpp"

#include "base/json.hpp"

namespace mcpcanary::oauth {

constexpr int token_file_version = 1;

std::string serialize_tokens(const SavedTokens& slots) {
  // One slot at a time: a tree of ten thousand would be several times the size of its text.
  std::string text = fmt::format(R"({{"version":{},"slots":{{)", token_file_version);
  for (const auto& [slot, tokens] : slots) {
    Json saved = Json::array();
    for (const Token& token : tokens) {
      saved.push_back({{"value", token.value.reveal()},
                       {"issued_at", token.issued_at},
                       {"obtained_at", token.obtained_at},
                       {"expires_at", token.expires_at},
                       {"expiry_assumed", token.expiry_assumed},
                       {"issuer_clock_offset", token.issuer_clock_offset},
                       {"key", token.key},
                       {"was_active", token.was_active}});
    }
    text.append(text.ends_with('{') ? "" : ",").append(dump(slot)).append(":").append(dump(saved));
  }
  return std::move(text) + "}}";
}

Result<SavedTokens> parse_tokens(std::string_view text) {
  // The library's messages quote the input, which here is secret.
  try {
    const Json file = Json::parse(text);
    if (file.at("version") != token_file_version) return fail("was written by a newer release");
    SavedTokens slots;
    for (const auto& slot : file.at("slots").items()) {
      for (const Json& saved : slot.value()) {
        Token token = static_token(Secret(saved.at("value").get<std::string>()), saved.at("obtained_at").get<Time>());
        saved.at("issued_at").get_to(token.issued_at);
        saved.at("expires_at").get_to(token.expires_at);
        saved.at("expiry_assumed").get_to(token.expiry_assumed);
        saved.at("issuer_clock_offset").get_to(token.issuer_clock_offset);
        saved.at("key").get_to(token.key);
        saved.at("was_active").get_to(token.was_active);
        slots[slot.key()].push_back(std::move(token));
      }
    }
    return slots;
  } catch (const Json::exception&) {
    return fail("is damaged");
  }
}

}  // namespace mcpcanary::oauth
