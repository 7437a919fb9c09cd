#include "daemon/watch/fleet.hpp"

namespace mcpcanary {
namespace {

template <class Map>
typename Map::mapped_type take_from(Map& map, const std::string& key) {
  auto node = map.extract(key);
  return node ? std::move(node.mapped()) : typename Map::mapped_type();
}

std::string slot_id(const std::string& identity, const std::string& resource) { return identity + " " + resource; }

}  // namespace

Fleet::Fleet(Services services, Inheritance inheritance, std::size_t most_probes, std::function<void()> tokens_changed)
    : services_(services),
      inheritance_(std::move(inheritance)),
      tokens_changed_(std::move(tokens_changed)),
      lane_{Semaphore(services.loop, most_probes)},
      lag_window_(services.loop) {
  lag_window_.repeat(30s, [this] { lane_.lag = {0, lane_.lag[0]}; });
}

void Fleet::configure(const Settings& settings) {
  Parts earlier = std::exchange(parts_, {});
  std::map<std::string, Wiring> wiring;
  std::vector<std::pair<std::shared_ptr<IssuerWatch>, std::vector<CredentialInUse>>> issuers;
  Connectivity::Parties parties;
  for (const IssuerGroup& group : group_by_issuer(settings)) {
    const std::string key = group.name.empty() ? "credential " + group.credentials.front()->name : group.name;
    auto issuer = take_from(earlier.issuers, key);
    if (!issuer)
      issuer = std::make_shared<IssuerWatch>(services_, group.name, take_from(inheritance_.issuers, group.name));
    parts_.issuers[key] = issuer;
    issuers.emplace_back(issuer, build_credentials(group, settings, *issuer, earlier));
    for (const auto& credential : group.credentials) wiring[credential->name] = {issuer, identity_of(*credential)};
    const CredentialSettings& first = *group.credentials.front();
    if (!first.issuer.empty() || !first.jwks_url.empty()) {
      parties[issuer->availability_subject()] = {group.host, [watch = issuer.get()] { watch->poll_now(); }};
    }
  }
  build_targets(settings, wiring, earlier);
  retire(earlier);
  for (auto& [issuer, credentials] : issuers) {
    issuer->configure(std::move(credentials), settings.defaults,
                      {[this, watch = issuer.get()] { return probe_targets_of(watch); }, tokens_changed_});
  }
  for (TargetWatch* target : order_) {
    parties[target_subject(target->settings().name)] = {target->settings().url.host,
                                                        [target] { target->probe_soon(); }};
  }
  services_.connectivity.configure(std::move(parties), settings.defaults);
  close_orphaned_incidents();
  if (!std::exchange(started_, true)) rejoin_open_incidents();
  apply(controls_);
  inheritance_.tokens.clear();
  tokens_changed_();
}

std::vector<CredentialInUse> Fleet::build_credentials(const IssuerGroup& group, const Settings& settings,
                                                      IssuerWatch& issuer, Parts& earlier) {
  std::vector<CredentialInUse> in_use;
  for (const auto& credential : group.credentials) {
    const std::string identity = identity_of(*credential);
    const auto& resources = group.resources.at(credential->name);
    auto source = take_from(earlier.sources, identity);
    if (!source) {
      // The budget belongs to the name, so that editing a credential does not refill it.
      for (const auto& old : earlier.sources) inheritance_.budgets[old.second->settings().name] = old.second->budget();
      source = std::make_shared<TokenSource>(services_, take_from(inheritance_.budgets, credential->name));
    }
    source->configure(credential, settings, resources.size());
    parts_.sources[identity] = source;
    auto& slots = in_use.emplace_back(CredentialInUse{source, {}}).slots;
    for (const std::string& resource : resources) {
      const std::string id = slot_id(identity, resource);
      const auto old = earlier.slots.find(id);
      const bool reusable = old != earlier.slots.end() && &old->second->keys() == issuer.keys().get();
      slots.push_back(parts_.slots[id] =
                          reusable ? take_from(earlier.slots, id)
                                   : std::make_shared<TokenSlot>(services_.loop, source, issuer.keys(), resource,
                                                                 take_from(inheritance_.tokens, id)));
    }
  }
  return in_use;
}

void Fleet::build_targets(const Settings& settings, const std::map<std::string, Wiring>& wiring, Parts& earlier) {
  order_.clear();
  for (const auto& target : settings.targets) {
    auto watch = take_from(earlier.targets, target->name);
    if (!watch) watch = std::make_shared<TargetWatch>(services_, lane_, take_from(inheritance_.tools, target->name));
    if (target->credential.empty()) {
      watch->configure(target, nullptr, nullptr);
    } else {
      const Wiring& wires = wiring.at(target->credential);
      const std::string resource = settings.credentials.at(target->credential)->resource_for(target->url);
      watch->configure(target, wires.issuer, parts_.slots.at(slot_id(wires.identity, resource)));
    }
    order_.push_back(watch.get());
    parts_.targets[target->name] = std::move(watch);
  }
}

void Fleet::retire(Parts& earlier) {
  for (const auto& [name, target] : earlier.targets) {
    target->stop();
    target->reporter().withdraw();
  }
  for (const auto& slot : earlier.slots) slot.second->retire();
  for (const auto& [identity, source] : earlier.sources) {
    source->on_change = [] {};
    inheritance_.budgets[source->settings().name] = source->budget();
  }
  for (const auto& [key, issuer] : earlier.issuers) {
    // If it comes back with a later reload, it takes up its ledger again.
    if (!issuer->name().empty()) inheritance_.issuers[key] = issuer->keys()->stored();
    issuer->retire();
  }
}

void Fleet::close_orphaned_incidents() {
  std::set<std::string> credentials;
  for (const auto& source : parts_.sources) credentials.insert(source.second->settings().name);
  std::vector<Subject> orphans;
  for (const auto& open : services_.desk.book().open()) {
    const Subject& subject = open.first;
    const bool watched = subject.scope == Scope::monitor ||
                         (subject.scope == Scope::target && parts_.targets.contains(subject.owner)) ||
                         (subject.scope == Scope::issuer && parts_.issuers.contains(subject.owner)) ||
                         (subject.scope == Scope::credential && credentials.contains(subject.owner));
    if (!watched) orphans.push_back(subject);
  }
  for (const Subject& subject : orphans)
    services_.desk.close(subject, fmt::format("The {} is no longer watched", name_of(subject.scope)));
}

void Fleet::rejoin_open_incidents() {
  for (const auto& [subject, entry] : services_.desk.book().open()) {
    if (subject.scope != Scope::issuer && subject.scope != Scope::credential) continue;
    for (const std::string& name : entry.incident.targets) {
      if (parts_.targets.contains(name)) parts_.targets[name]->reporter().rejoin(subject);
    }
  }
}

std::set<std::string> Fleet::probe_targets_of(const IssuerWatch* issuer) {
  std::set<std::string> names;
  for (TargetWatch* target : order_) {
    if (target->issuer() != issuer) continue;
    target->probe_soon();
    names.insert(target->settings().name);
  }
  return names;
}

void Fleet::apply(const Controls& controls) {
  controls_ = controls;
  for (const auto& issuer : parts_.issuers) issuer.second->apply(controls_);
}

void Fleet::shift_clock(Duration step) {
  for (const auto& issuer : parts_.issuers) issuer.second->shift_clock(step);
}

void Fleet::review() {
  for (const auto& issuer : parts_.issuers) issuer.second->review();
}

void Fleet::stop() {
  for (TargetWatch* target : order_) target->stop();
  for (const auto& slot : parts_.slots) slot.second->retire();
  for (const auto& issuer : parts_.issuers) issuer.second->retire();
}

Audience Fleet::audience_of(const Subject& subject) const {
  if (subject.scope == Scope::target) {
    const auto target = parts_.targets.find(subject.owner);
    return target == parts_.targets.end() ? Audience() : Audience{&target->second->settings()};
  }
  Audience audience;
  for (const TargetWatch* target : order_) {
    const bool of_issuer =
        subject.scope == Scope::issuer && target->issuer() != nullptr && target->issuer()->name() == subject.owner;
    const bool of_credential = subject.scope == Scope::credential && target->settings().credential == subject.owner;
    if (subject.scope == Scope::monitor || of_issuer || of_credential) audience.push_back(&target->settings());
  }
  return audience;
}

oauth::SavedTokens Fleet::held_tokens() const {
  oauth::SavedTokens saved;
  for (const auto& [id, slot] : parts_.slots) {
    for (const auto& token : slot->held().all()) {
      // A static secret is kept only if it could become a witness.
      if (slot->source().settings().mints() || (token->is_jwt() && token->expires_at)) saved[id].push_back(*token);
    }
  }
  return saved;
}

std::vector<std::pair<std::string, Rollup>> Fleet::take_rollups() {
  std::vector<std::pair<std::string, Rollup>> rollups;
  for (TargetWatch* target : order_) {
    if (const Rollup rollup = target->take_rollup(); rollup.probes() > 0)
      rollups.emplace_back(target->settings().name, rollup);
  }
  return rollups;
}

void Fleet::add_status(Snapshot& snapshot) const {
  snapshot.targets.reserve(order_.size());
  for (const TargetWatch* target : order_) snapshot.targets.push_back(target->status());
  for (const auto& issuer : parts_.issuers) issuer.second->add_status(snapshot);
  snapshot.scheduler_lag = std::max({lane_.lag[0], lane_.lag[1], in_seconds(services_.clock.lag())});
  snapshot.probes_discarded = lane_.discarded;
}

bool Fleet::busy() const {
  return lane_.admission.taken() > 0 || std::any_of(parts_.sources.begin(), parts_.sources.end(),
                                                    [](const auto& source) { return source.second->minting(); });
}

bool Fleet::first_round_done() const {
  return !busy() && std::none_of(parts_.issuers.begin(), parts_.issuers.end(), [](const auto& issuer) {
    return issuer.second->polling();
  }) && std::all_of(order_.begin(), order_.end(), [](const TargetWatch* target) {
    return target->status()->probes > 0;
  });
}

}  // namespace mcpcanary
