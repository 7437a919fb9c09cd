// The keys of the main file that concern the daemon itself.
#include <arpa/inet.h>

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

void read_listener(Section& root, Settings& settings) {
  read_listen(root, settings.listen);
  bool allow_anonymous = false;
  root.read("allow_anonymous", allow_anonymous);
  root.read("api_token", settings.api_token);
  if (!is_loopback(settings.listen.address) && !root.given("api_token") && !allow_anonymous) {
    root.reject("listen", "an address off loopback needs api_token, or allow_anonymous: true");
  }
  root.read("external_url", settings.external_url);
  if (!root.read("admin_token", settings.admin_token)) return;
  const Secret admin = settings.admin_token.read().value_or(Secret());
  const LoadOptions& options = root.source().options;
  if (admin.empty() || (!options.needs_secrets && !options.only_validates)) return;
  if (admin.reveal().size() < limits::shortest_admin_token) {
    root.reject("admin_token", fmt::format("must be at least {} characters; `openssl rand -hex 24` makes one",
                                           limits::shortest_admin_token));
  } else if (admin == settings.api_token.read().value_or(Secret())) {
    root.reject("admin_token", "must differ from api_token, or whoever may read could write");
  }
}

void read_public_page(Section& root, Settings& settings) {
  root.section("public", [&](Section& keys) {
    PublicPage& page = settings.public_page.emplace();
    keys.require("listen");
    page.listen.port = 0;
    read_listen(keys, page.listen);
    if (page.listen.port != 0 && page.listen == settings.listen)
      keys.reject("listen", "must differ from the daemon's own listen, which serves the API");
    if (keys.read("title", page.title)) check_name(keys, "title", page.title);
  });
}

void read_metric_labels(Section& root, std::vector<std::string>& names) {
  // Prometheus adds the first two, and the others are on some of a target's series already.
  std::vector<std::string> taken = {"instance", "job",   "target", "region", "credential", "phase",    "reason",
                                    "check",    "cause", "issuer", "le",     "severity",   "quantile", "alertname"};
  if (root.read("metric_labels", names) && names.size() > limits::metric_labels)
    root.reject("metric_labels", fmt::format("takes at most {} labels", limits::metric_labels));
  for (const std::string& name : names) {
    const std::string label = identifier(name);
    if (label.empty() || std::isalpha(static_cast<unsigned char>(label[0])) == 0 || label.starts_with("label_")) {
      root.reject("metric_labels", fmt::format("'{}' must start with a letter, and not with label_", printable(name)));
    } else if (has(taken, label)) {
      root.reject("metric_labels", fmt::format("'{}' is a label that the series have already", printable(name)));
    }
    taken.push_back(label);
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

}  // namespace

void read_listen(Section& root, Listen& out) {
  std::string text;
  if (!root.read("listen", text)) return;
  const auto listen = parse_listen(text);
  if (!listen) root.reject("listen", "expected an IP address and a port, such as 127.0.0.1:9788");
  out = listen.value_or(out);
}

void read_process(Section& root, Settings& settings) {
  read_listener(root, settings);
  read_public_page(root, settings);
  if (root.read("region", settings.region)) check_name(root, "region", settings.region);
  read_metric_labels(root, settings.metric_labels);
  root.read("monitor_labels", settings.monitor_labels);
  // The image sets this, so that the state goes to its volume and not beside a read-only configuration.
  const std::string fallback = root.source().options.environment("MCPCANARY_DATABASE").value_or("");
  settings.database = root.source().folder / (fallback.empty() ? settings.database : Path(fallback));
  root.read("database", settings.database);
  root.read("retention", settings.retention, 1s);
  root.read("token_store", settings.token_store);
  root.read("log_format", settings.log_format);
  root.read("log_level", settings.log_level);
  root.read("max_concurrent_probes", settings.max_concurrent_probes);
  root.section("shard", [&](Section& shard) { read_shard(shard, settings.shard); });
}

}  // namespace mcpcanary
