#include "base/crypto.hpp"
#include "config/parts.hpp"

namespace mcpcanary {
namespace {

void read_query(Section& section, const std::string& key, std::string& out) {
  section.require(key);
  if (section.read(key, out) && out.size() > limits::query_bytes)
    section.reject(key, fmt::format("a query may have at most {}", size_in_words(limits::query_bytes)));
}

void read_traffic_keys(Section& section, TargetSettings& target) {
  TrafficSource source;
  if (section.given("refused") || section.given("total")) {
    read_query(section, "refused", source.refused);
    read_query(section, "total", source.total);
    for (const char* key : {"preset", "match"}) {
      section.ignore(key);
      if (section.given(key)) section.reject(key, "give a preset with match, or refused and total, not both");
    }
    target.traffic_source = std::make_shared<TrafficSource>(std::move(source));
    return;
  }
  if (target.traffic_source && target.traffic_source->preset && !section.given("preset"))
    source = *target.traffic_source;
  if (!source.preset) section.require("preset");
  auto presets = names_of<TrafficPreset>();
  presets.emplace_back("otel");
  if (std::string name; section.read_one_of("preset", name, presets))
    source.preset = from_name<TrafficPreset>(name).value_or(TrafficPreset::opentelemetry);
  target.traffic_source = std::make_shared<TrafficSource>(std::move(source));
  Labels match;
  section.read("match", match);
  if (const auto mistake = target.traffic_source->preset ? match_traffic(match, target) : std::nullopt)
    section.reject("match", *mistake);
}

}  // namespace

PrometheusSettings read_prometheus(Section& section, const Transport& defaults) {
  PrometheusSettings prometheus;
  section.require("url");
  section.read("url", prometheus.url);
  section.read("token", prometheus.token);
  section.read("timeout", prometheus.timeout);
  read_headers(section, prometheus.headers);
  prometheus.transport = read_transport(section, defaults);
  const auto is_login = [](const auto& header) {
    return lower(header.first) == "authorization" || !header.second.file.empty();
  };
  if (prometheus.token.is_set() || std::any_of(prometheus.headers.begin(), prometheus.headers.end(), is_login))
    require_private(section, "url", prometheus.url, prometheus.transport);
  return prometheus;
}

void read_traffic(Section& section, TargetSettings& target) {
  if (section.is_off("traffic")) return target.traffic_source.reset();
  section.section("traffic", [&](Section& keys) { read_traffic_keys(keys, target); });
}

std::optional<std::string> match_traffic(const Labels& labels, TargetSettings& target) {
  if (labels.empty()) return std::nullopt;
  if (!target.traffic_source || !target.traffic_source->preset) return "needs a preset under defaults.traffic";
  const auto source = std::make_shared<TrafficSource>(*target.traffic_source);
  for (const auto& [name, value] : labels) {
    // A name goes into the query as it is.
    if (name.empty() || identifier(name) != name || std::isdigit(static_cast<unsigned char>(name[0])) != 0 ||
        name.starts_with("__"))
      return fmt::format("'{}' is not the name of a Prometheus label", printable(name));
    if (value.empty() || value.size() > limits::label_bytes || !is_utf8(value))
      return fmt::format("the value of {} must be text of 1 to {} bytes", name, limits::label_bytes);
    source->match[name] = value;
  }
  if (source->match.size() > limits::matched_labels)
    return fmt::format("takes at most {} labels", limits::matched_labels);
  target.traffic_source = source;
  return std::nullopt;
}

void settle_traffic(Section& section, TargetSettings& target, const Settings& settings) {
  if (!target.traffic_source) return;
  const TrafficSource& source = *target.traffic_source;
  if (source.preset && source.match.empty()) {
    if (section.given("traffic")) section.reject("traffic", "a preset needs match, such as {service: mcp@file}");
    return target.traffic_source.reset();
  }
  if (settings.prometheus.url.empty() && (section.source().options.needs_secrets || !settings.prometheus.given))
    section.reject("traffic", "needs prometheus: {url: ...} at the top level");
  std::string text = source.preset ? name_of(*source.preset) : source.refused + "\n" + source.total;
  // A baseline from when these two left out the gateway's own refusals would make those look like a spike.
  if (source.preset && source.preset != TrafficPreset::opentelemetry) text += " at the gateway";
  for (const auto& [name, value] : source.match) text += fmt::format("\n{}={}", name, value);
  target.traffic = fingerprint(text).substr(0, 12);
}

}  // namespace mcpcanary
