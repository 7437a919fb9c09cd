#include "probes/oauth/token_file.hpp"

#include "base/json.hpp"
#include "base/limits.hpp"

namespace mcpcanary::oauth {
namespace {

constexpr int token_file_version = 1;

Origins origins_at(const Json& object, const char* name) {
  if (!member(object, name).is_array()) return nullptr;
  return std::make_shared<std::set<std::string>>(object.at(name).get<std::set<std::string>>());
}

Json token_json(const SavedToken& token) {
  Json saved = {{"value", token.value.reveal()},
                {"issued_at", token.issued_at},
                {"obtained_at", token.obtained_at},
                {"expires_at", token.expires_at},
                {"expiry_assumed", token.expiry_assumed},
                {"issuer_clock_offset", token.issuer_clock_offset},
                {"key", token.key},
                {"was_active", token.was_active}};
  if (token.outdated) saved["outdated"] = true;
  if (token.only_for) saved["only_for"] = *token.only_for;
  return saved;
}

SavedToken token_from(const Json& saved) {
  SavedToken token;
  token.value = Secret(saved.at("value").get<std::string>());
  saved.at("obtained_at").get_to(token.obtained_at);
  saved.at("issued_at").get_to(token.issued_at);
  saved.at("expires_at").get_to(token.expires_at);
  saved.at("expiry_assumed").get_to(token.expiry_assumed);
  saved.at("issuer_clock_offset").get_to(token.issuer_clock_offset);
  saved.at("key").get_to(token.key);
  saved.at("was_active").get_to(token.was_active);
  token.outdated = member(saved, "outdated") == true;
  token.only_for = origins_at(saved, "only_for");
  return token;
}

template <class From, class To>
void copy_saved_fields(const From& from, To& to) {
  to.value = from.value;
  to.issued_at = from.issued_at;
  to.obtained_at = from.obtained_at;
  to.expires_at = from.expires_at;
  to.issuer_clock_offset = from.issuer_clock_offset;
  to.key = from.key;
  to.only_for = from.only_for;
  to.expiry_assumed = from.expiry_assumed;
  to.was_active = from.was_active;
  to.outdated = from.outdated;
}

}  // namespace

SavedToken to_saved(const Token& token) {
  SavedToken saved;
  copy_saved_fields(token, saved);
  return saved;
}

Token from_saved(const SavedToken& saved) {
  Token token = static_token(saved.value, saved.obtained_at);
  copy_saved_fields(saved, token);
  return token;
}

void serialize_tokens(const SavedTokens& slots, const TextSink& write) {
  // One slot at a time: ten thousand would take tens of megabytes as text, and more as a tree.
  std::string text = fmt::format(R"({{"version":{},"slots":{{)", token_file_version);
  const auto append = [&](const std::string& id, const Json& value) {
    const bool first = text.ends_with('{');
    if (text.size() > 64 * limits::kibibyte) write(std::exchange(text, std::string()));
    text.append(first ? "" : ",").append(dump(id)).append(":").append(dump(value));
  };
  for (const auto& [id, slot] : slots) {
    Json tokens = Json::array();
    for (const SavedToken& token : slot.tokens) tokens.push_back(token_json(token));
    append(id, tokens);
  }
  text += R"(},"owners":{)";
  for (const auto& [id, slot] : slots) {
    Json owner = {{"credential", slot.credential}, {"resource", slot.resource}, {"source", slot.source}};
    if (slot.origins) owner["origins"] = *slot.origins;
    append(id, owner);
  }
  write(text + "}}");
}

Result<SavedTokens> parse_tokens(std::string_view text) {
  // The library's messages quote the input, which here is secret.
  try {
    const Json file = Json::parse(text);
    if (file.at("version") != token_file_version) return fail("was written by a newer release");
    SavedTokens slots;
    for (const auto& saved : file.at("slots").items()) {
      const Json& owner = member(member(file, "owners"), saved.key());
      SavedSlot& slot = slots[saved.key()];
      slot = {text_at(owner, "credential"), text_at(owner, "resource"), text_at(owner, "source"),
              origins_at(owner, "origins")};
      for (const Json& token : saved.value()) slot.tokens.push_back(token_from(token));
    }
    return slots;
  } catch (const Json::exception&) {
    return fail("is damaged");
  }
}

}  // namespace mcpcanary::oauth
