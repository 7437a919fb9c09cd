#include "base/crypto.hpp"
#include "config/load.hpp"
#include "config/parts.hpp"

namespace mcpcanary {
namespace {

/// Gives false unless `address` is a host, with or without a port.
bool connect_to(const std::string& address, TargetSettings& target) {
  const auto url = Url::parse("http://" + address);
  if (!url || url->has_userinfo || address.find_first_of("/?#") != std::string::npos) return false;
  const auto transport = std::make_shared<Transport>(*target.transport);
  transport->connect_to = address;
  target.transport = transport;
  return true;
}

constexpr const char* not_an_address = "is not a host with an optional port, such as 10.0.0.5 or [fd00::5]:8443";

bool sends_secret_header(const TargetSettings& target) {
  return std::any_of(target.headers.begin(), target.headers.end(), [](const auto& header) {
    const std::string name = lower(header.first);
    return !header.second.file.empty() || contains(name, "auth") || contains(name, "key") || contains(name, "token") ||
           contains(name, "secret") || contains(name, "cookie");
  });
}

/// In a target file, __traffic_service__ stands for traffic.match.service.
Labels traffic_labels(const Labels& labels) {
  constexpr std::string_view prefix = "__traffic_";
  Labels match;
  for (const auto& [name, value] : labels) {
    if (name.starts_with(prefix) && name.ends_with("__"))
      match[name.substr(prefix.size(), name.size() - prefix.size() - 2)] = value;
  }
  return match;
}

bool in_shard(const std::string& name, Shard shard) {
  return shard.count == 1 ||
         std::stoull(fingerprint(name).substr(0, 15), nullptr, 16) % shard.count == static_cast<unsigned>(shard.index);
}

}  // namespace

void check_credential_name(Section& section, const std::string& name, const Settings& settings,
                           const std::string& key) {
  if (name.empty() || name == "none" || settings.credentials.contains(name)) return;
  std::vector<std::string> known;
  for (const auto& entry : settings.credentials) known.push_back(entry.first);
  section.reject(key, fmt::format("there is no credential '{}'{}", printable(name), did_you_mean(name, known)));
}

void TargetReader::read_item(Section& section) {
  Problems& problems = section.source().problems;
  TargetSettings target = defaults_;
  section.read("name", target.name);
  section.read("labels", target.labels);
  // Without its name and labels, nothing says whether it is picked.
  const auto first_optional = std::ssize(problems);
  section.require("url");
  section.read("url", target.url);
  Transport transport = read_transport(section, *defaults_.transport);
  section.read("allow_private_addresses", transport.allow_private_addresses);
  if (transport != *defaults_.transport) target.transport = std::make_shared<Transport>(std::move(transport));
  if (std::string address; section.read("connect_to", address) && !connect_to(address, target))
    section.reject("connect_to", not_an_address);
  read_headers(section, target.headers);
  read_checks(section, target);
  read_severities(section, target.severity);
  if (add(section, "url", std::move(target))) return;
  const auto lacks_secret = [](const Problem& problem) { return !problem.lacks.empty(); };
  problems.erase(std::remove_if(problems.begin() + first_optional, problems.end(), lacks_secret), problems.end());
}

void TargetReader::read_sd_group(Section& group) {
  std::vector<std::string> addresses;
  Labels labels;
  if (group.has_content("targets")) group.read("targets", addresses);
  group.section("labels", [&](Section& given) {
    // To Prometheus a label without a value is no label, and a value is only text.
    for (const std::string& name : given.keys()) {
      if (std::string value = given.literal(name); !value.empty()) labels[name] = std::move(value);
    }
  });
  const auto take = [&](const std::string& name, const std::string& fallback) {
    const auto label = labels.extract(name);
    return label ? label.mapped() : fallback;
  };
  TargetSettings model = defaults_;
  model.credential = take("__credential__", take("credential", model.credential));
  const std::string through = take("__connect_to__", "");
  if (!through.empty() && !connect_to(through, model))
    group.reject("labels", std::string("__connect_to__ ") + not_an_address);
  model.name = take("__name__", "");
  const std::string scheme = take("__scheme__", "https");
  const std::string path = take("__path__", "/mcp");
  if (const auto mistake = match_traffic(traffic_labels(labels), model))
    group.reject("labels", "__traffic_NAME__: " + *mistake);
  std::erase_if(labels, [](const auto& label) { return label.first.starts_with("__"); });
  model.labels = labels;
  for (const auto& address : addresses) {
    const std::string full = contains(address, "://")
                                 ? address
                                 : fmt::format("{}://{}{}", scheme, address, contains(address, "/") ? "" : path);
    const auto url = Url::parse(full);
    if (!url || url->has_userinfo) {
      group.reject("targets",
                   url ? "must not hold a user name or password" : "'" + printable(address) + "' " + url.error());
      continue;
    }
    model.url = *url;
    // Service discovery may find one server twice.
    if (!discovered_.emplace(url->text + " " + through, model.name, model.credential, labels).second) continue;
    add(group, "targets", model);
  }
}

void TargetReader::read_file_sd(const Path& path, const Source& main) {
  // Whoever writes these files must not be able to read the daemon's environment through them.
  Source source{path.string(),
                path.parent_path(),
                [](const std::string&) { return std::nullopt; },
                true,
                main.problems,
                false,
                main.needs_contracts,
                main.picks};
  settings_.file_stamps[path] = file_stamp(path);
  const auto content = read_file(path, limits::config_bytes);
  if (!content) return main.problems.push_back({source.file, 0, content.error()});
  const auto root = parse_document(*content, source.file, main.problems);
  if (!root) return;
  // An empty file is refused all the same: it is most likely being written, and would end every target's incidents.
  if (root->kind != Node::Kind::list) {
    return main.problems.push_back({source.file, root->line, "expected a list of {targets, labels} groups, or []"});
  }
  for (const auto& group : root->entries) {
    Section::visit(source, *group.value, "", group.line, [&](Section& section) { read_sd_group(section); });
  }
}

void TargetReader::settle_check_credentials(Section& section, TargetSettings& target) const {
  for (auto& check : target.step_checks) {
    if (!check->credential) continue;
    check_credential_name(section, *check->credential, settings_, "checks");
    if (check->credential != "none" || settings_.credentials.contains("none")) continue;
    const auto anonymous = std::make_shared<StepCheck>(*check);
    anonymous->credential = "";
    check = anonymous;
  }
}

void TargetReader::load_contract(Section& section, TargetSettings& target) {
  const auto [known, is_new] = contracts_.try_emplace(target.contract_file);
  if (is_new) {
    settings_.contract_files.emplace_back(target.contract_file);
    settings_.file_stamps[target.contract_file] = file_stamp(target.contract_file);
    if (auto contract = read_contract(target.contract_file)) {
      known->second = std::make_shared<contract::Contract>(std::move(*contract));
    } else {
      section.reject("contract", contract.error());
    }
  }
  target.contract = known->second;
}

bool TargetReader::add(Section& section, const std::string& url_key, TargetSettings target) {
  if (target.name.empty() && !target.url.empty()) {
    target.name = without_trailing_slash(target.url.shown().substr(target.url.scheme.size() + 3));
    if (!target.transport->connect_to.empty()) target.name += "@" + target.transport->connect_to;
  }
  if (target.credential == "none" && !settings_.credentials.contains("none")) target.credential.clear();
  if (target.credential.empty() && std::exchange(target.audit_interval, std::nullopt) &&
      section.given("audit_interval"))
    section.reject("audit_interval", "needs a credential");
  check_name(section, "name", target.name);
  settle_traffic(section, target, settings_);
  if (!names_.insert(target.name).second && !target.name.empty()) {
    section.reject("name", fmt::format("duplicate name: another target is called '{}'", printable(target.name)));
  }
  if (target.credential != defaults_.credential) check_credential_name(section, target.credential, settings_);
  settle_check_credentials(section, target);
  if (!target.credentials().empty() || sends_secret_header(target)) {
    require_private(section, url_key, target.url, *target.transport);
  }
  const Source& source = section.source();
  const bool picked = !source.picks || source.picks(target);
  if (!in_shard(target.name, settings_.shard)) return picked;
  if (picked && source.needs_contracts && !target.contract_file.empty()) load_contract(section, target);
  settings_.targets.push_back(std::make_shared<TargetSettings>(std::move(target)));
  return picked;
}

}  // namespace mcpcanary
