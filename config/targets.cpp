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

/// To Prometheus a label without a value is no label, and a value is only text.
Labels labels_of_group(Section& group) {
  Labels labels;
  group.section("labels", [&](Section& given) {
    for (const std::string& name : given.keys()) {
      if (std::string value = given.literal(name); !value.empty()) labels[name] = std::move(value);
    }
  });
  return labels;
}

std::string slug_of(std::string title) {
  std::ranges::replace_if(
      title, [](unsigned char letter) { return letter < 0x80 && std::isalnum(letter) == 0; }, ' ');
  const std::string slug = join(split(lower(title), " "), "-");
  return slug.empty() ? "service" : slug;
}

bool in_shard(const std::string& name, Shard shard) {
  return shard.count == 1 ||
         std::stoull(fingerprint(name).substr(0, 15), nullptr, 16) % shard.count == static_cast<unsigned>(shard.index);
}

}  // namespace

void TargetReader::read_public_name(Section& section, TargetSettings& target) {
  std::string title;
  if (!section.read("public", title) || has(std::array{"false", "no", "off"}, lower(title))) return;
  const bool named = !target.name.empty();
  if (has(std::array{"true", "yes", "on"}, lower(title))) {
    const std::size_t nth = named ? 0 : ++unnamed_public_;
    title = named ? target.name : nth == 1 ? "MCP server" : fmt::format("MCP server {}", nth);
  } else {
    check_name(section, "public", title);
  }
  names_.claim(section, "public", "public target", title);
  if (slugs_.size() == limits::public_targets) {
    section.reject("public", fmt::format("at most {} targets may be public", limits::public_targets));
    section.source().problems.back().crosses_files = true;
  }
  const std::string stem = title == target.name ? title : slug_of(title);
  std::string slug = stem;
  for (int nth = 2; !slugs_.insert(slug).second; ++nth) slug = fmt::format("{}-{}", stem, nth);
  target.public_name = std::make_shared<PublicName>(PublicName{title, slug, named});
}

TargetSettings TargetReader::read_item(Section& section, const TargetSettings& defaults) {
  Problems& problems = section.source().problems;
  TargetSettings target = defaults;
  section.read("name", target.name);
  read_ownership(section, target);
  // Without its name and labels, nothing says whether it is picked.
  const auto first_optional = std::ssize(problems);
  section.require("url");
  section.read("url", target.url);
  Transport transport = read_transport(section, *defaults.transport);
  section.read("allow_private_addresses", transport.allow_private_addresses);
  if (transport != *defaults.transport) target.transport = std::make_shared<Transport>(std::move(transport));
  if (std::string address; section.read("connect_to", address) && !connect_to(address, target))
    section.reject("connect_to", not_an_address);
  read_headers(section, target.headers);
  read_checks(section, target);
  read_severities(section, target.severity);
  read_public_name(section, target);
  if (section.given("credential")) names_.want_credential(section, "credential", target.credential, settings_);
  if (add(section, "url", target)) return target;
  const auto lacks_secret = [](const Problem& problem) { return !problem.lacks.empty(); };
  problems.erase(std::remove_if(problems.begin() + first_optional, problems.end(), lacks_secret), problems.end());
  return target;
}

void TargetReader::read_sd_group(Section& group, const TargetSettings& defaults) {
  std::vector<std::string> addresses;
  if (group.has_content("targets")) group.read("targets", addresses);
  Labels labels = labels_of_group(group);
  const auto take = [&](const std::string& name, const std::string& fallback) {
    const auto label = labels.extract(name);
    return label ? label.mapped() : fallback;
  };
  TargetSettings model = defaults;
  model.credential = take("__credential__", take("credential", model.credential));
  if (model.credential != defaults.credential) names_.want_credential(group, "credential", model.credential, settings_);
  if (const std::string text = take("__objective__", ""); !text.empty()) set_objective(group, "labels", text, model);
  const std::string through = take("__connect_to__", "");
  if (!through.empty() && !connect_to(through, model))
    group.reject("labels", std::string("__connect_to__ ") + not_an_address);
  model.name = take("__name__", "");
  const std::string scheme = take("__scheme__", "https");
  const std::string path = take("__path__", "/mcp");
  if (const auto mistake = match_traffic(traffic_labels(labels), model))
    group.reject("labels", "__traffic_NAME__: " + *mistake);
  std::erase_if(labels, [](const auto& label) { return label.first.starts_with("__"); });
  labels.insert(defaults.labels.begin(), defaults.labels.end());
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
    TargetSettings target = model;
    add(group, "targets", target);
  }
}

void TargetReader::read_file_sd(FollowedFiles::File& file, const Source& main, const TargetSettings& defaults) {
  const auto root = FollowedFiles::document_of(file, main.problems);
  if (!root) return;
  Source source = main.beside(file.path);
  // Whoever writes these files must not be able to read the daemon's environment through them.
  source.options.environment = [](const std::string& /*name*/) { return std::nullopt; };
  source.options.needs_contracts &= source.options.needs_secrets || source.options.only_validates;
  source.options.needs_secrets = true;
  // An empty file is refused all the same: it is most likely being written, and would end every target's incidents.
  if (root->kind != Node::Kind::list) {
    return main.problems.push_back({source.file, root->line, "expected a list of {targets, labels} groups, or []"});
  }
  for (const auto& group : root->entries) {
    Section::visit(source, *group.value, "", group.line, [&](Section& section) { read_sd_group(section, defaults); });
  }
}

void TargetReader::settle_check_credentials(Section& section, TargetSettings& target) const {
  for (auto& check : target.step_checks) {
    if (!check->credential) continue;
    names_.want_credential(section, "checks", *check->credential, settings_);
    if (check->credential != "none" || settings_.credentials.contains("none")) continue;
    const auto anonymous = std::make_shared<StepCheck>(*check);
    anonymous->credential = "";
    check = anonymous;
  }
}

void TargetReader::load_contract(Section& section, TargetSettings& target) {
  const auto contract = files_.contract_in(target.contract_file, settings_);
  target.contract = contract.value_or(nullptr);
  settings_.targets_by_file[target.contract_file].insert(target.name);
  if (!contract && unreadable_.emplace(target.contract_file, section.source().file).second)
    section.reject("contract", contract.error());
}

bool TargetReader::add(Section& section, const std::string& url_key, TargetSettings& target) {
  saw_any_ = true;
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
  names_.claim(section, "name", "target", target.name);
  settle_check_credentials(section, target);
  if (!target.credentials().empty() || sends_secret_header(target)) {
    require_private(section, url_key, target.url, *target.transport);
  }
  const LoadOptions& options = section.source().options;
  const bool picked = !options.picks || options.picks(target);
  if (!options.all_shards && !in_shard(target.name, settings_.shard)) return picked;
  const bool needs_contract = options.needs_contracts && (options.needs_secrets || options.only_validates);
  if (picked && needs_contract && !target.contract_file.empty()) load_contract(section, target);
  if (section.source().file != settings_.file) settings_.targets_by_file[section.source().file].insert(target.name);
  settings_.targets.push_back(std::make_shared<TargetSettings>(target));
  return picked;
}

}  // namespace mcpcanary
