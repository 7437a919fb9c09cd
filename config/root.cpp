// The top level of the main file, and of each file that it includes.
#include "config/parts.hpp"

namespace mcpcanary {
namespace {

/// What a file's `defaults` have said, over those of the main file.
struct Defaults {
  TargetSettings target;
  Transport transport;
  bool allow_private_addresses = false;

  /// The targets' certificates and authorities are not meant for the monitor's other peers.
  Transport for_other_peers() const {
    return {.proxy = transport.proxy, .allow_insecure_http = transport.allow_insecure_http};
  }
};

/// As in Compose files, x- keys are a place for anchors.
void ignore_anchors(Section& root) {
  for (const auto& key : root.keys()) {
    if (key.starts_with("x-")) root.ignore(key);
  }
}

class RootReader {
 public:
  RootReader(Settings& settings, FollowedFiles& files)
      : settings_(settings), files_(files), targets_(settings, names_, files) {}

  void read_main(Section& root) {
    const LoadOptions& options = root.source().options;
    read_process(root, settings_);
    const Defaults defaults = read_defaults(root, {});
    root.section("credentials", [&](Section& credentials) { read_credentials(credentials, defaults.transport); });
    root.section("prometheus",
                 [&](Section& keys) { settings_.prometheus = read_prometheus(keys, defaults.for_other_peers()); });
    settings_.prometheus.given = root.given("prometheus");
    const std::size_t problems_before = root.source().problems.size();
    root.each_item("targets", [&](Section& item) { targets_.read_item(item, defaults.target); });
    const bool lacks_targets = !targets_.saw_any() && root.source().problems.size() == problems_before;
    read_routing(root, defaults, std::nullopt);
    ignore_anchors(root);
    settings_.defaults = defaults.target.cadence;
    read_alerting(root, defaults.for_other_peers());

    settings_.include_patterns = read_patterns(root, "include");
    const auto included = files_.matching(FileKind::included, settings_.include_patterns, settings_);
    if (std::ranges::count(included, false, &FollowedFiles::File::removed) > std::ptrdiff_t{limits::included_files}) {
      root.reject("include", fmt::format("matches more than {} files", limits::included_files));
    } else {
      for (FollowedFiles::File* file : included) read_included(*file, root.source(), defaults);
    }
    settings_.target_file_patterns = read_patterns(root, "target_files");
    if (options.needs_secrets || options.needs_target_files || options.only_validates) {
      for (FollowedFiles::File* file :
           files_.matching(FileKind::target_file, settings_.target_file_patterns, settings_))
        targets_.read_file_sd(*file, root.source(), defaults.target);
    }
    names_.report_missing_credentials(settings_, root.source().problems);
    if (lacks_targets && settings_.include_patterns.empty() && settings_.target_file_patterns.empty()) {
      root.reject("targets",
                  "at least one target is required, such as: targets: [{url: \"https://mcp.example.com/mcp\"}]");
    }
    if (options.only_validates) settings_.places = names_.take_places();
  }

 private:
  static std::vector<Path> read_patterns(Section& root, const std::string& key) {
    std::vector<std::string> given;
    root.read(key, given);
    std::vector<Path> patterns;
    patterns.reserve(given.size());
    for (const std::string& pattern : given) patterns.push_back((root.source().folder / pattern).lexically_normal());
    return patterns;
  }

  void read_alerting(Section& root, const Transport& transport) {
    read_severities(root, settings_.severity);
    root.read("reminder_interval", settings_.reminder_interval, 0s);
    read_secret_url(root, "heartbeat_url", transport, settings_.heartbeat_url);
    settings_.heartbeat_transport = transport;
    settings_.heartbeat_interval = std::min(settings_.heartbeat_interval, settings_.defaults.interval);
    root.read("heartbeat_interval", settings_.heartbeat_interval);
  }

  Defaults read_defaults(Section& root, Defaults defaults) {
    root.read("allow_insecure_http", defaults.transport.allow_insecure_http);
    root.section("defaults", [&](Section& keys) {
      read_checks(keys, defaults.target);
      read_ownership(keys, defaults.target);
      if (keys.given("credential")) names_.want_credential(keys, "credential", defaults.target.credential, settings_);
      defaults.transport = read_transport(keys, defaults.transport);
      keys.read("allow_private_addresses", defaults.allow_private_addresses);
    });
    Transport of_targets = defaults.transport;
    of_targets.allow_private_addresses = defaults.allow_private_addresses;
    defaults.target.transport = std::make_shared<Transport>(std::move(of_targets));
    return defaults;
  }

  void read_credentials(Section& credentials, const Transport& transport) {
    for (const auto& name : credentials.keys()) {
      auto credential = std::make_shared<CredentialSettings>();
      credentials.section(name,
                          [&](Section& entry) { *credential = read_credential(entry, name, transport, settings_); });
      if (names_.claim(credentials, name, "credential", name)) settings_.credentials[name] = credential;
    }
  }

  /// `own` is what a team's file brings. Without a filter, that team's receiver would get every team's alerts, and its
  /// window would mute them all.
  void read_routing(Section& root, const Defaults& defaults, const std::optional<Belongings>& own) {
    root.each_item("receivers", [&](Section& item) {
      ReceiverSettings receiver = read_receiver(item, defaults.for_other_peers());
      if (!item.given("labels")) receiver.own = own;
      if (names_.claim(item, "name", "receiver", receiver.name)) settings_.receivers.push_back(std::move(receiver));
    });
    std::set<std::string> targets;
    for (const auto& [scope, name] : own.value_or(Belongings())) {
      if (scope == Scope::target) targets.insert(name);
    }
    root.each_item("maintenance", [&](Section& item) {
      MaintenanceWindow window = read_maintenance_window(item);
      const bool for_own = own && !item.given("targets") && !item.given("labels");
      if (for_own) window.matcher.targets = targets;
      if (!for_own || !targets.empty()) settings_.maintenance.push_back(std::move(window));
    });
  }

  void read_team(Section& root, const Defaults& inherited) {
    const Defaults defaults = read_defaults(root, inherited);
    Belongings own = {{Scope::file, root.source().file}};
    root.section("credentials", [&](Section& credentials) {
      read_credentials(credentials, defaults.transport);
      if (has(credentials.keys(), "none")) credentials.reject("none", "is what a target says for no credential");
      for (const std::string& name : credentials.keys()) own.emplace(Scope::credential, name);
    });
    root.each_item("targets", [&](Section& item) {
      const TargetSettings target = targets_.read_item(item, defaults.target);
      own.insert({{Scope::target, target.name}, {Scope::file, target.contract_file}});
    });
    read_routing(root, defaults, root.given("targets") || root.given("defaults") ? std::optional(own) : std::nullopt);
    ignore_anchors(root);
    for (const char* key : {"include", "target_files", "listen", "public", "region", "severity", "prometheus"}) {
      if (!has(root.keys(), key)) continue;
      root.ignore(key);
      root.reject(key, "belongs in the main file");
    }
  }

  void read_included(FollowedFiles::File& file, const Source& main, const Defaults& defaults) {
    const auto root = FollowedFiles::document_of(file, main.problems);
    if (!root) return;
    Source source = main.beside(file.path);
    source.needs_files &= file.version == FollowedFiles::Version::present;
    // An empty file is most likely being written, and would end the incidents of all its targets.
    if (root->kind == Node::Kind::null)
      return main.problems.push_back({source.file, 1, "the file is empty; write `targets: []`, or delete it"});
    Section::visit(source, *root, "", root->line, [&](Section& keys) { read_team(keys, defaults); });
  }

  Settings& settings_;
  FollowedFiles& files_;
  Names names_;
  TargetReader targets_;
};

}  // namespace

void read_root(Section& root, Settings& settings, FollowedFiles& files) { RootReader(settings, files).read_main(root); }

}  // namespace mcpcanary
