#include "daemon/engine/layout.hpp"

#include "base/crypto.hpp"
#include "base/text.hpp"
#include "daemon/watch/issuer_watch.hpp"
#include "probes/oauth/credential.hpp"

namespace mcpcanary {
namespace {

using Group = std::vector<const CredentialSettings*>;

const Url& main_address(const CredentialSettings& credential) {
  if (!credential.issuer.empty()) return credential.issuer;
  return credential.jwks_url.empty() ? credential.token_url : credential.jwks_url;
}

std::string qualified_name(const CredentialSettings& credential) {
  return fmt::format("{} ({})", issuer_name(credential), credential.name);
}

/// This is part of each slot's id in the token file, so it must stay as it is.
std::string identity_of(const CredentialSettings& credential) {
  const bool refreshes = credential.type == CredentialType::refresh_token;
  const std::vector<std::string> parts = {
      credential.name,
      name_of(credential.type),
      without_trailing_slash(credential.issuer.text),
      credential.token_url.text,
      credential.client_id,
      join(credential.scopes, " "),
      credential.audience,
      form_encode(credential.endpoint_params),
      refreshes ? credential.token.file.filename().string() + fingerprint(credential.token.literal.reveal()) : ""};
  return fingerprint(join(parts, "\n"));
}

std::string source_of(const SecretSource& token) {
  std::error_code no_working_folder;
  const Path file = token.file.empty() ? Path() : std::filesystem::absolute(token.file, no_working_folder);
  return fingerprint(file.lexically_normal().string().append("\n").append(token.literal.reveal()));
}

void lay_out_credentials(const Settings& settings, Layout& layout) {
  std::map<std::pair<std::string, std::string>, std::set<std::string>> origins;
  for (const auto& target : settings.targets) {
    for (const std::string& name : target->credentials()) {
      const CredentialSettings& credential = *settings.credentials.at(name);
      const std::string resource = credential.resource_for(target->url);
      layout.credentials[name].resources.try_emplace(resource);
      if (resource.empty() || credential.resource != "auto") origins[{name, resource}].insert(target->url.origin);
    }
  }
  for (auto& [slot, sharing] : origins) {
    layout.credentials.at(slot.first).resources[slot.second] =
        std::make_shared<std::set<std::string>>(std::move(sharing));
  }
  for (auto& [name, credential] : layout.credentials) {
    credential.settings = settings.credentials.at(name);
    credential.kind = oauth::make_credential(*credential.settings, settings.database)->kind();
    credential.identity = identity_of(*credential.settings);
    credential.source = source_of(credential.settings->token);
  }
}

bool configured_to_share_keys(const CredentialSettings& one, const CredentialSettings& other) {
  if (!one.jwks_url.empty() && !other.jwks_url.empty()) return one.jwks_url == other.jwks_url;
  return without_trailing_slash(main_address(one).text) == without_trailing_slash(main_address(other).text);
}

std::vector<Group> group_as_configured(const Layout& layout) {
  std::vector<Group> groups;
  for (const auto& entry : layout.credentials) {
    const CredentialSettings& credential = *entry.second.settings;
    if (main_address(credential).empty()) continue;
    auto group = std::find_if(groups.begin(), groups.end(), [&](const Group& members) {
      return std::all_of(members.begin(), members.end(),
                         [&](const CredentialSettings* other) { return configured_to_share_keys(credential, *other); });
    });
    if (group == groups.end()) group = groups.emplace(groups.end());
    group->push_back(&credential);
  }
  return groups;
}

/// Its name is left to `name_issuers`.
IssuerLayout issuer_of(const Group& group, const KeyHistories& known) {
  const CredentialSettings& first = *group.front();
  IssuerLayout issuer{{.host = main_address(first).host, .poll_interval = Duration::max()}, first.name};
  for (const CredentialSettings* credential : group) {
    issuer.credentials.push_back(credential->name);
    issuer.poll_interval = std::min(issuer.poll_interval, credential->jwks_interval);
    if (credential->jwks_url.empty()) continue;
    issuer.polled_through = credential->name;
    issuer.jwks_address = jwks_address_of(credential->jwks_url);
  }
  issuer.polled = !first.issuer.empty() || !issuer.jwks_address.empty();
  const auto history = known.find(issuer_name(first));
  if (issuer.jwks_address.empty() && !first.issuer.empty() && history != known.end() &&
      history->second.status.discovered) {
    issuer.jwks_address = history->second.status.jwks_address;
    issuer.discovered = true;
  }
  return issuer;
}

/// A configured JWKS joins the issuer whose metadata names it, or else the first with that address. Two issuers whose
/// metadata names one JWKS stay apart, since each has its own token endpoint and its own series.
void join_by_address(std::vector<IssuerLayout>& issuers) {
  std::map<std::string, IssuerLayout*> by_address;
  for (IssuerLayout& issuer : issuers) {
    if (issuer.discovered) by_address.try_emplace(issuer.jwks_address, &issuer);
  }
  for (IssuerLayout& issuer : issuers) {
    if (issuer.discovered || issuer.jwks_address.empty()) continue;
    IssuerLayout& joined = *by_address.try_emplace(issuer.jwks_address, &issuer).first->second;
    if (&joined == &issuer) continue;
    joined.poll_interval = std::min(joined.poll_interval, issuer.poll_interval);
    for (std::string& name : std::exchange(issuer.credentials, {})) joined.credentials.push_back(std::move(name));
  }
  std::erase_if(issuers, [](const IssuerLayout& issuer) { return issuer.credentials.empty(); });
}

/// When two want one name, it goes to the one whose JWKS the stored ledger is of, and otherwise to the first.
void name_issuers(std::vector<IssuerLayout> issuers, const KeyHistories& known, Layout& layout) {
  const auto take = [&](IssuerLayout& issuer, const std::string& name) {
    if (!issuer.name.empty() || layout.issuers.contains(name)) return;
    issuer.name = name;
    layout.issuers[name] = issuer;
    for (const std::string& credential : issuer.credentials) layout.credentials.at(credential).issuer = name;
  };
  for (const bool only_own_ledger : {true, false}) {
    for (IssuerLayout& issuer : issuers) {
      const CredentialSettings& first = *layout.credentials.at(issuer.credentials.front()).settings;
      for (const std::string& name : {issuer_name(first), qualified_name(first)}) {
        const auto history = known.find(name);
        if (!only_own_ledger || (history != known.end() && is_at_address(*history, issuer.jwks_address)))
          take(issuer, name);
      }
    }
  }
}

}  // namespace

Layout lay_out(const Settings& settings, const KeyHistories& known) {
  Layout layout{.defaults = settings.defaults, .targets = settings.targets};
  for (const auto& target : layout.targets) {
    layout.targets_by_name[target->name] = target.get();
    for (const std::string& name : target->credentials()) layout.targets_by_credential[name].push_back(target.get());
  }
  for (const BrokenFile& file : settings.broken_files) {
    for (const std::string& name : file.targets)
      layout.targets_by_broken_file[file.file].push_back(layout.find_target(name));
  }
  lay_out_credentials(settings, layout);
  std::vector<IssuerLayout> issuers;
  for (const Group& group : group_as_configured(layout)) issuers.push_back(issuer_of(group, known));
  join_by_address(issuers);
  name_issuers(std::move(issuers), known, layout);
  return layout;
}

const TargetSettings* Layout::find_target(std::string_view name) const {
  const auto found = targets_by_name.find(name);
  return found == targets_by_name.end() ? nullptr : found->second;
}

std::vector<std::string> Layout::credentials_of(const Subject& subject) const {
  if (subject.scope == Scope::credential) return {subject.owner};
  const auto issuer = subject.scope == Scope::issuer ? issuers.find(subject.owner) : issuers.end();
  return issuer == issuers.end() ? std::vector<std::string>() : issuer->second.credentials;
}

Audience Layout::audience_of(const Subject& subject) const {
  if (subject.scope == Scope::target) {
    const TargetSettings* target = find_target(subject.owner);
    return target == nullptr ? Audience() : Audience{target};
  }
  Audience audience;
  std::set<const TargetSettings*> with_checks;
  const auto add_targets_of = [&](const std::string& credential) {
    if (!targets_by_credential.contains(credential)) return;
    // Only a target with checks can have several credentials.
    std::ranges::copy_if(
        targets_by_credential.at(credential), std::back_inserter(audience),
        [&](const TargetSettings* target) { return target->checks.empty() || with_checks.insert(target).second; });
  };
  std::ranges::for_each(credentials_of(subject), add_targets_of);
  if (subject.scope == Scope::file && targets_by_broken_file.contains(subject.owner))
    return targets_by_broken_file.at(subject.owner);
  if (subject.scope == Scope::monitor) {
    for (const auto& target : targets) audience.push_back(target.get());
  }
  return audience;
}

std::string issuer_name(const CredentialSettings& credential) {
  const std::string& address = main_address(credential).text;
  return without_trailing_slash(address.substr(0, address.find('?')));
}

std::string ledger_name_of(const CredentialSettings& credential, const KeyHistories& stored) {
  const std::string address = jwks_address_of(credential.jwks_url);
  for (const bool watched : {true, false}) {
    for (const auto& history : stored) {
      if (history.second.status.watched == watched && is_at_address(history, address)) return history.first;
    }
  }
  return stored.contains(qualified_name(credential)) ? qualified_name(credential) : issuer_name(credential);
}

}  // namespace mcpcanary
