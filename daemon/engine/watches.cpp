#include "daemon/engine/watches.hpp"

#include "base/text.hpp"
#include "contract/compare.hpp"
#include "daemon/tokens/static_supply.hpp"
#include "daemon/watch/other_peers.hpp"

namespace mcpcanary {
namespace {

/// How many of the targets that share a token are shown it the moment that it is minted.
constexpr std::size_t sample_size = 3;

template <class Map, class Call>
void if_present(Map& map, const std::string& name, Call call) {
  if (const auto found = map.find(name); found != map.end()) call(found->second);
}

}  // namespace

Watches::Watches(Ports ports, const std::map<std::string, oauth::MintBudget>& budgets, std::size_t most_probes)
    : ports_(std::move(ports)),
      scheduler_(ports_.http, ports_.reader, most_probes),
      walker_(ports_.http, std::max<std::size_t>(most_probes / 4, 1)),
      traffic_(ports_.http, ports_.worker, ports_.observer),
      target_ports_{ports_.http, scheduler_, ports_.clock, ports_.observer, ports_.keys, walker_} {
  for (const auto& [name, budget] : budgets) {
    credential_states_[name] = std::make_shared<CredentialState>(CredentialState{.budget = budget});
  }
}

void Watches::apply(const ReloadPlan& plan, std::shared_ptr<const Settings> applied) {
  settings_ = std::move(applied);
  const Settings& settings = *settings_;
  const Layout& layout = plan.layout;
  walker_.keep_clients_beside(settings.database);
  retire(plan);
  std::set<std::string> backoff_lifted;
  for (const auto& [name, credential] : layout.credentials) {
    auto& state = credential_states_[name];
    if (!state) state = std::make_shared<CredentialState>();
    const Instant retry_at = state->retry_at();
    state->adopt(ports_.http, credential.settings, credential.full_identity(), settings);
    if (retry_at > steady_now() && state->retry_at() < retry_at) backoff_lifted.insert(name);
  }
  credentials_by_issuer_.clear();
  for (const auto& [name, issuer] : layout.issuers) {
    credentials_by_issuer_[name] = issuer.credentials;
    if (plan.issuers.at(name) != ReloadStep::keep) bind_issuer(issuer, layout);
  }
  for (const auto& [name, credential] : layout.credentials) {
    if (plan.credentials.at(name) != ReloadStep::keep || backoff_lifted.contains(name))
      bind_credential(credential, layout, settings.one_pass ? Path() : settings.database);
  }
  bind_traffic(layout, settings);
  for (const auto& target : layout.targets) bind_target(target, plan.targets.at(target->name));
  choose_sample_targets(layout);
}

void Watches::bind_traffic(const Layout& layout, const Settings& settings) {
  std::vector<TrafficWatch::Watched> watched;
  for (const auto& target : layout.targets) {
    if (target->traffic_source)
      watched.push_back({target, target->credential.empty() ? "" : layout.credentials.at(target->credential).issuer});
  }
  traffic_.configure(settings.prometheus, watched);
}

void Watches::choose_sample_targets(const Layout& layout) {
  for (const auto& supply : supplies_) {
    for (const auto& slot : supply.second->binding().slots) {
      std::erase_if(slot.second->sample_targets, [&](const std::string& name) {
        return !targets_.contains(name) || targets_.at(name)->binding().slot != slot.second;
      });
    }
  }
  for (const auto& target : layout.targets) {
    const SlotPointer& slot = targets_.at(target->name)->binding().slot;
    if (slot && slot->sample_targets.size() < sample_size && !has(slot->sample_targets, target->name))
      slot->sample_targets.push_back(target->name);
  }
}

void Watches::retire(const ReloadPlan& plan) {
  for (const auto& [name, step] : plan.targets) {
    if (step == ReloadStep::retire) targets_.extract(name).mapped()->stop();
  }
  for (const auto& [name, step] : plan.credentials) {
    if (step == ReloadStep::start || step == ReloadStep::keep) continue;
    const bool ends = step != ReloadStep::rebind;
    for (const auto& [resource, slot] : supplies_.at(name)->binding().slots) {
      if (ends || !plan.layout.credentials.at(name).resources.contains(resource)) ports_.tokens.release(*slot);
    }
    if (ends) supplies_.extract(name).mapped()->retire();
  }
  for (const auto& [name, step] : plan.issuers) {
    if (step == ReloadStep::retire) issuers_.extract(name).mapped()->stop();
  }
}

void Watches::bind_issuer(const IssuerLayout& issuer, const Layout& layout) {
  Loop& loop = ports_.http.loop();
  const bool discovers = layout.credentials.at(issuer.polled_through).settings->jwks_url.empty();
  IssuerWatch::Binding binding{issuer.name, credential_states_.at(issuer.polled_through)->client, discovers,
                               issuer.poll_interval};
  // A credential that has not been polling may still know an address that the JWKS has left.
  binding.client->doubt_metadata(issuer.poll_interval);
  const auto watch =
      std::make_shared<IssuerWatch>(loop, ports_.observer, ports_.clock, ports_.keys, std::move(binding));
  watch->start(std::exchange(issuers_[issuer.name], watch).get());
}

std::shared_ptr<TokenSupply> Watches::new_supply(const CredentialLayout& credential) {
  TokenSupply::Ports ports{ports_.http.loop(), ports_.observer, ports_.keys, ports_.tokens_changed};
  if (!credential.kind.minted) return std::make_shared<StaticSupply>(std::move(ports));
  return std::make_shared<MintingSupply>(std::move(ports), ports_.clock,
                                         credential_states_.at(credential.settings->name), ports_.save_budget);
}

void Watches::bind_credential(const CredentialLayout& credential, const Layout& layout, const Path& database) {
  const std::string& name = credential.settings->name;
  const CredentialState& state = *credential_states_.at(name);
  TokenSupply::Binding binding{state.settings, state.credential, state.client, layout.defaults, credential.issuer};
  binding.database = database;
  if (!credential.issuer.empty()) binding.jwks = issuers_.at(credential.issuer);
  for (const auto& [resource, origins] : credential.resources) {
    binding.slots[resource] = ports_.tokens.claim({name, credential.identity, credential.source, resource, origins});
  }
  auto& supply = supplies_[name];
  if (!supply) supply = new_supply(credential);
  supply->bind(std::move(binding));
  ports_.tokens_changed();
}

TokenSource Watches::token_source(const std::string& credential, const Url& server) const {
  if (credential.empty()) return {};
  const std::shared_ptr<TokenSupply>& supply = supplies_.at(credential);
  const TokenSupply::Binding& binding = supply->binding();
  return {binding.credential, supply, binding.slots.at(binding.settings->resource_for(server))};
}

void Watches::bind_target(const std::shared_ptr<const TargetSettings>& target, ReloadStep step) {
  ProbeBinding binding{token_source(target->credential, target->url), target, &ports_.reader};
  binding.own_requests = traffic_.own_requests_of(*target);
  for (const auto& check : target->step_checks)
    binding.tokens_of_checks.push_back(token_source(check->credential.value_or(target->credential), target->url));
  auto& watch = targets_[target->name];
  if (step == ReloadStep::start) {
    watch = std::make_shared<TargetWatch>(target_ports_, std::move(binding));
    return;
  }
  // A kept connection is dropped in any case, so that a reload picks up a renewed client certificate.
  if (step != ReloadStep::replace) binding.continuity = watch->binding().continuity;
  if (watch->binding().target->url == target->url) binding.refusals = watch->binding().refusals;
  watch->rebind(std::move(binding), step == ReloadStep::replace);
}

void Watches::stop() {
  for (const auto& target : targets_) target.second->stop();
  for (const auto& supply : supplies_) supply.second->retire();
  for (const auto& issuer : issuers_) issuer.second->stop();
  traffic_.stop();
}

Watches::Supplies Watches::supplies_of(const std::string& issuer) const {
  Supplies supplies;
  if_present(credentials_by_issuer_, issuer, [&](const std::vector<std::string>& names) {
    for (const std::string& name : names)
      if_present(supplies_, name, [&](const auto& supply) { supplies.push_back(supply); });
  });
  return supplies;
}

void Watches::refresh(const std::string& issuer) {
  carry_out(AskIssuer{AskIssuer::poll, issuer});
  for (const auto& supply : supplies_of(issuer)) supply->renew_all();
}

void Watches::survey(const std::string& issuer) {
  if_present(issuers_, issuer, [&](const auto& watch) { ports_.http.loop().spawn(watch->survey(), watch); });
}

void Watches::carry_out(const ProbeNow& request) {
  if_present(targets_, request.target, [](const auto& watch) { watch->probe_soon(); });
}

void Watches::carry_out(const FollowUp& request) {
  if_present(targets_, request.target,
             [&](const auto& watch) { watch->follow_up(request.due, request.risks_refusal); });
}

void Watches::carry_out(const RunCheckSoon& request) {
  if_present(targets_, request.target, [&](const auto& watch) { watch->run_check_soon(request.check, request.due); });
}

std::vector<Secret> Watches::secrets_of(const std::string& target) const {
  return targets_.contains(target) ? targets_.at(target)->binding().secrets() : std::vector<Secret>();
}

Task<> Watches::compare_tools(CompareTools request) {
  std::function<ContractDiff()> job = [request, secrets = secrets_of(request.target)] {
    return contract::abridged(contract::compare_changed_parts(*request.before, *request.after, secrets));
  };
  ToolsCompared compared{request.target, request.before, request.after};
  compared.diff = co_await ports_.reader.work_out(std::move(job));
  ports_.observer.observe(std::move(compared));
}

void Watches::carry_out(const TryOtherPeers& /*request*/) {
  ++endpoint_checks_;
  ports_.http.loop().spawn(check_other_peers());
}

Task<> Watches::check_other_peers() {
  OtherPeersTried tried = co_await try_other_peers(ports_.http, settings_);
  --endpoint_checks_;
  ports_.observer.observe(std::move(tried));
}

void Watches::carry_out(const AskIssuer& request) {
  switch (request.what) {
    case AskIssuer::poll:
      return if_present(issuers_, request.issuer, [](const auto& watch) { watch->poll_now(); });
    case AskIssuer::read_discovery:
      if (discovering_.insert(request.issuer).second) ports_.http.loop().spawn(read_discovery(request.issuer));
      return;
    case AskIssuer::look_for_new_signer:
      for (const auto& supply : supplies_of(request.issuer)) supply->look_for_new_signer();
  }
}

void Watches::carry_out(const CheckTokenEndpoints& request) {
  ++endpoint_checks_;
  ports_.http.loop().spawn(check_token_endpoints(request));
}

Task<> Watches::check_token_endpoints(CheckTokenEndpoints request) {
  const Supplies supplies = supplies_of(request.issuer);
  for (const auto& supply : supplies) co_await supply->check_endpoint(request.ping_all);
  --endpoint_checks_;
  ports_.observer.observe(TokenEndpointsChecked{request.issuer, request.ping_all});
}

Task<> Watches::read_discovery(std::string issuer) {
  const Supplies supplies = supplies_of(issuer);
  for (const auto& supply : supplies) {
    const auto settings = supply->binding().settings;
    const auto client = supply->binding().client;
    if (settings->issuer.empty()) continue;
    const Instant began = steady_now();
    const auto sound = co_await client->check_metadata();
    const bool shows_nothing =
        !sound && (sound.error().kind == oauth::Failure::Kind::overload || sound.error().status == 429 ||
                   sound.error().singled_out || ports_.clock.disturbed_since(began));
    if (shows_nothing || credential_states_.at(settings->name)->client != client) continue;
    ports_.observer.observe(DiscoveryRead{settings->name, sound ? std::nullopt : std::optional(sound.error().detail),
                                          client->has_had_metadata(), client->metadata_addresses()});
  }
  discovering_.erase(issuer);
}

void Watches::carry_out(const SampleSigners& request) {
  if_present(supplies_, request.credential, [&](const auto& supply) { supply->sample_every(request.interval); });
}

void Watches::carry_out(const MintForRepair& request) {
  SlotPointer slot;
  if_present(targets_, request.target, [&](const auto& watch) { slot = watch->binding().slot; });
  if (slot && !has(slot->sample_targets, request.target)) {
    slot->sample_targets.insert(slot->sample_targets.begin(), request.target);
    slot->sample_targets.resize(std::min(slot->sample_targets.size(), sample_size));
  }
  if_present(supplies_, request.credential,
             [&](const auto& supply) { supply->renew_if_spare(slot, request.least_age); });
}

void Watches::carry_out(const AskCredential& request) {
  if_present(supplies_, request.credential, [&](const auto& supply) {
    switch (request.what) {
      case AskCredential::mint_now:
        return supply->renew_first();
      case AskCredential::stop_looking_for_signer:
        return supply->stop_looking_for_signer();
      case AskCredential::retry_mints:
        return supply->lift_backoff();
      case AskCredential::identify:
        return supply->identify_tokens();
    }
  });
}

void Watches::carry_out(const RenewTokens& request) {
  if_present(supplies_, request.credential, [&](const auto& supply) { supply->renew_like(request.like); });
}

void Watches::carry_out(const DropWitness& request) {
  if_present(targets_, request.target, [&](const auto& watch) {
    watch->binding().supply->drop_witness(*watch->binding().slot, request.token_id);
  });
}

std::vector<CredentialStatus> Watches::credentials() const {
  std::vector<CredentialStatus> statuses;
  statuses.reserve(supplies_.size());
  for (const auto& supply : supplies_) statuses.push_back(supply.second->status());
  return statuses;
}

std::map<std::string, oauth::MintBudget> Watches::budgets() const {
  std::map<std::string, oauth::MintBudget> budgets;
  for (const auto& [name, state] : credential_states_) budgets.emplace(name, state->budget);
  return budgets;
}

bool Watches::probing() const {
  return scheduler_.busy() ||
         std::any_of(supplies_.begin(), supplies_.end(), [](const auto& supply) { return supply.second->busy(); });
}

bool Watches::probes_pending() const {
  return std::any_of(targets_.begin(), targets_.end(), [](const auto& target) { return target.second->busy(); });
}

bool Watches::polling() const {
  return endpoint_checks_ > 0 || traffic_.starting() ||
         std::any_of(issuers_.begin(), issuers_.end(), [](const auto& issuer) { return issuer.second->busy(); });
}

}  // namespace mcpcanary
