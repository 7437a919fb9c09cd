#include "config/load.hpp"

#include <arpa/inet.h>
#include <glob.h>

#include "base/handle.hpp"
#include "config/parts.hpp"

namespace mcpcanary {
namespace {

std::optional<Listen> parse_listen(const std::string& text) {
  const auto colon = text.rfind(':');
  if (colon == std::string::npos) return std::nullopt;
  std::string address = text.substr(0, colon);
  if (address.starts_with('[') && address.ends_with(']')) address = address.substr(1, address.size() - 2);
  if (address == "localhost") address = "127.0.0.1";
  if (address.empty()) address = "0.0.0.0";
  in6_addr parsed{};
  const auto port = parse_integer(text.substr(colon + 1));
  if (!port || *port < 0 || *port > 65535) return std::nullopt;
  if (inet_pton(contains(address, ":") ? AF_INET6 : AF_INET, address.c_str(), &parsed) != 1) return std::nullopt;
  return Listen{address, static_cast<std::uint16_t>(*port)};
}

void read_listen(Section& root, Listen& out) {
  std::string text;
  if (!root.read("listen", text)) return;
  const auto listen = parse_listen(text);
  if (!listen) root.reject("listen", "expected an IP address and a port, such as 127.0.0.1:9788");
  out = listen.value_or(out);
}

void read_listener(Section& root, Settings& settings) {
  read_listen(root, settings.listen);
  bool allow_anonymous = false;
  root.read("allow_anonymous", allow_anonymous);
  root.read("api_token", settings.api_token);
  if (!is_loopback(settings.listen.address) && !root.given("api_token") && !allow_anonymous) {
    root.reject("listen", "an address off loopback needs api_token, or allow_anonymous: true");
  }
  root.read("external_url", settings.external_url);
  if (!root.read("admin_token", settings.admin_token) || !root.source().needs_secrets) return;
  const Secret admin = settings.admin_token.read().value_or(Secret());
  if (admin.reveal().size() < limits::shortest_admin_token) {
    root.reject("admin_token", fmt::format("must be at least {} characters; `openssl rand -hex 24` makes one",
                                           limits::shortest_admin_token));
  } else if (admin == settings.api_token.read().value_or(Secret())) {
    root.reject("admin_token", "must differ from api_token, or whoever may read could write");
  }
}

/// The 2 of "mcpcanary-2", or of "mcpcanary-2.mcpcanary.monitoring.svc".
std::optional<std::int64_t> pod_ordinal(const std::string& name) {
  for (const std::string& pod : {name, name.substr(0, name.find('.'))}) {
    const std::size_t dash = pod.find_last_not_of("0123456789");
    if (dash != std::string::npos && pod[dash] == '-') return parse_integer(pod.substr(dash + 1));
  }
  return std::nullopt;
}

void read_shard(Section& section, Shard& shard) {
  if (section.given("index") == section.given("index_from"))
    section.reject("index",
                   section.given("index") ? "give this or index_from, not both" : "is required, or index_from");
  section.require("count");
  section.read("index", shard.index, 0);
  if (section.read("count", shard.count) && shard.index >= shard.count)
    section.reject("index", "must be less than count; the first shard is 0");
  std::string pod;
  if (!section.read("index_from", pod)) return;
  check_name(section, "index_from", pod);
  const auto ordinal = pod_ordinal(pod);
  if (!ordinal) {
    section.reject("index_from", fmt::format("'{}' does not end in a dash and a number, as a StatefulSet's pod "
                                             "mcpcanary-0 does",
                                             printable(pod, 80)));
  }
  // Pods beyond the count are replicas, so adding some moves no target.
  shard.index = static_cast<int>(ordinal.value_or(0) % shard.count);
}

void read_process(Section& root, Settings& settings) {
  // The image sets this, so that the state goes to its volume and not beside a read-only configuration.
  const std::string fallback = root.source().environment("MCPCANARY_DATABASE").value_or("");
  settings.database = root.source().folder / (fallback.empty() ? settings.database : Path(fallback));
  root.read("database", settings.database);
  root.read("retention", settings.retention, 1s);
  root.read("token_store", settings.token_store);
  root.read("log_format", settings.log_format);
  root.read("log_level", settings.log_level);
  root.read("max_concurrent_probes", settings.max_concurrent_probes);
  root.section("shard", [&](Section& shard) { read_shard(shard, settings.shard); });
}

void read_alerting(Section& root, Settings& settings, const Transport& transport) {
  std::set<std::string> names;
  root.each_item("receivers", [&](Section& item) {
    settings.receivers.push_back(read_receiver(item, transport));
    if (const auto& name = settings.receivers.back().name; !names.insert(name).second) {
      item.reject("name", fmt::format("duplicate name: another receiver is called '{}'", printable(name)));
    }
  });
  root.each_item("maintenance", [&](Section& item) { settings.maintenance.push_back(read_maintenance_window(item)); });
  read_severities(root, settings.severity);
  root.read("reminder_interval", settings.reminder_interval, 0s);
  read_secret_url(root, "heartbeat_url", transport, settings.heartbeat_url);
  settings.heartbeat_transport = transport;
  settings.heartbeat_interval = std::min(settings.heartbeat_interval, settings.defaults.interval);
  root.read("heartbeat_interval", settings.heartbeat_interval);
}

void read_targets(Section& root, Settings& settings, TargetSettings defaults) {
  TargetReader targets(settings, std::move(defaults));
  const std::size_t problems_before = root.source().problems.size();
  root.each_item("targets", [&](Section& item) { targets.read_item(item); });
  std::vector<std::string> patterns;
  root.read("target_files", patterns);
  for (const auto& pattern : patterns) settings.target_file_patterns.push_back(root.source().folder / pattern);
  if (root.source().needs_secrets || root.source().needs_target_files) {
    for (const auto& file : matching_files(settings.target_file_patterns)) targets.read_file_sd(file, root.source());
  }
  if (!targets.saw_any() && patterns.empty() && root.source().problems.size() == problems_before) {
    root.reject("targets",
                "at least one target is required, such as: targets: [{url: \"https://mcp.example.com/mcp\"}]");
  }
}

/// A command that probes a few targets runs where their secrets are, and no others.
void excuse_unused_secrets(const Settings& settings, Source& source) {
  std::vector<std::string> used;
  for (const auto& target : settings.targets) {
    if (!source.picks(*target)) continue;
    for (const std::string& name : target->credentials()) used.push_back("credentials." + printable(name, 80) + ".");
    if (target->traffic_source) used.emplace_back("prometheus.");
  }
  constexpr std::array optional = {"credentials.", "prometheus.", "receivers",     "maintenance", "api_token",
                                   "admin_token",  "listen",      "heartbeat_url", "external_url"};
  std::erase_if(source.problems, [&](const Problem& problem) {
    const auto covers = [&](std::string_view prefix) { return problem.lacks.starts_with(prefix); };
    return std::ranges::any_of(optional, covers) && std::ranges::none_of(used, covers);
  });
}

}  // namespace

void read_root(Section& root, Settings& settings) {
  read_listener(root, settings);
  read_process(root, settings);
  Transport transport;
  root.read("allow_insecure_http", transport.allow_insecure_http);
  TargetSettings model;
  bool allow_private_addresses = false;
  root.section("defaults", [&](Section& defaults) {
    read_checks(defaults, model);
    transport = read_transport(defaults, transport);
    defaults.read("allow_private_addresses", allow_private_addresses);
  });
  settings.defaults = model.cadence;
  root.section("credentials", [&](Section& credentials) {
    for (const auto& name : credentials.keys()) {
      auto credential = std::make_shared<CredentialSettings>();
      credentials.section(
          name, [&](Section& entry) { *credential = read_credential(entry, name, transport, settings.database); });
      settings.credentials[name] = credential;
    }
  });
  if (!model.credential.empty()) {
    root.section("defaults", [&](Section& defaults) {
      defaults.accept_remaining_keys();
      check_credential_name(defaults, model.credential, settings);
    });
  }
  // The targets' certificates and authorities are not meant for the monitor's other peers.
  Transport plain_transport;
  plain_transport.proxy = transport.proxy;
  plain_transport.allow_insecure_http = transport.allow_insecure_http;
  root.section("prometheus", [&](Section& keys) { settings.prometheus = read_prometheus(keys, plain_transport); });
  transport.allow_private_addresses = allow_private_addresses;
  model.transport = std::make_shared<Transport>(transport);
  read_targets(root, settings, std::move(model));
  read_alerting(root, settings, plain_transport);
  // As in Compose files, x- keys are a place for anchors.
  for (const auto& key : root.keys()) {
    if (key.starts_with("x-")) root.ignore(key);
  }
}

std::optional<std::string> process_environment(const std::string& name) {
  const char* value = std::getenv(name.c_str());
  return value == nullptr ? std::nullopt : std::optional<std::string>(value);
}

Result<Settings, Problems> parse_settings(const std::string& text, const Path& file, const LoadOptions& options) {
  Problems problems;
  Settings settings;
  Source source{file.string(),
                file.parent_path(),
                options.environment,
                options.needs_secrets,
                problems,
                options.needs_target_files,
                options.needs_secrets && options.needs_contracts,
                options.picks};
  if (const auto root = parse_document(text, source.file, problems)) {
    Section::visit(source, *root, "", std::max(root->line, 1), [&](Section& section) { read_root(section, settings); });
  }
  if (options.picks) excuse_unused_secrets(settings, source);
  if (problems.empty()) return settings;
  std::sort(problems.begin(), problems.end());
  problems.erase(std::unique(problems.begin(), problems.end()), problems.end());
  return tl::unexpected(problems);
}

Result<std::string, Problems> read_config_file(const Path& file) {
  return read_file(file, limits::config_bytes).map_error([&](const std::string& error) {
    return Problems{{file.string(), 0, error}};
  });
}

Result<Settings, Problems> load_settings(const Path& file, const LoadOptions& options) {
  return read_config_file(file).and_then([&](const std::string& text) { return parse_settings(text, file, options); });
}

Result<contract::Contract> read_contract(const Path& file) {
  return read_file(file, limits::contract_bytes).and_then([&](const std::string& bytes) {
    return decode_text(bytes).and_then(contract::parse).map_error([&](const std::string& error) {
      return file.string() + " " + error;
    });
  });
}

Listen configured_listen(const Path& file) {
  Problems ignored;
  Source source{file.string(), file.parent_path(), process_environment, false, ignored};
  Listen listen;
  if (const auto root = parse_document(read_config_file(file).value_or(""), source.file, ignored))
    Section::visit(source, *root, "", 1, [&](Section& section) { read_listen(section, listen); });
  return listen;
}

std::vector<Path> matching_files(const std::vector<Path>& patterns) {
  std::set<Path> files;
  for (const auto& pattern : patterns) {
    glob_t found{};
    const Handle<glob_t, globfree> owner(&found);
    // A name without wildcards is returned even if it is missing, so that a typing error gets reported.
    if (glob(pattern.c_str(), GLOB_NOMAGIC, nullptr, &found) == 0) {
      files.insert(found.gl_pathv, found.gl_pathv + found.gl_pathc);
    }
  }
  return {files.begin(), files.end()};
}

}  // namespace mcpcanary
