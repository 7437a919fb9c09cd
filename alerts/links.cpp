#include "alerts/links.hpp"

#include <boost/asio/ip/host_name.hpp>

#include "base/text.hpp"

namespace mcpcanary {

namespace {

std::string listening_address(const Settings& settings, std::uint16_t port) {
  const std::string& address = settings.listen.address;
  std::string host = contains(address, ":") ? "[" + address + "]" : address;
  if (boost::system::error_code unnamed; address == "0.0.0.0" || address == "::")
    host = boost::asio::ip::host_name(unnamed);
  return fmt::format("http://{}:{}/", host, port == 0 ? settings.listen.port : port);
}

}  // namespace

Links Links::of(const Settings& settings, std::uint16_t port) {
  const auto runbooks = std::make_shared<std::map<std::string, std::shared_ptr<const std::string>>>();
  for (const auto& target : settings.targets) {
    if (target->runbook_url) runbooks->emplace(target->name, target->runbook_url);
  }
  const std::string page =
      settings.external_url.empty() ? "" : without_trailing_slash(settings.external_url.text) + "/";
  return {page, page.empty() ? listening_address(settings, port) : page, settings.region, runbooks};
}

std::string Links::to_runbook(const Subject& subject, Cause cause) const {
  const auto* own = subject.scope == Scope::target && runbooks ? find_in(*runbooks, subject.owner) : nullptr;
  return own == nullptr ? to_runbook(cause) : **own;
}

std::string Links::to_runbook(const Incident& incident) const {
  const Finding& finding = incident.finding;
  if (!incident.is_group()) return to_runbook(finding.subject, finding.cause);
  std::set<std::string> theirs;
  for (const std::string& target : incident.targets) theirs.insert(to_runbook({Scope::target, target}, finding.cause));
  return theirs.size() == 1 ? *theirs.begin() : to_runbook(finding.cause);
}

std::string Links::command(const std::string& words) const {
  return page.empty() ? words : words + " --server " + without_trailing_slash(page);
}

std::string Links::with_commands(std::string text) const {
  for (const char* start : {"`mcpcanary incidents", "`mcpcanary keys"}) {
    for (std::size_t at = text.find(start); at != std::string::npos; at = text.find(start, at + 1))
      text.insert(std::min(text.find('`', at + 1), text.size()), command(""));
  }
  return text;
}

std::string Links::to_incident(const Incident& incident) const {
  return page.empty() || is_test(incident) ? page : fmt::format("{}#/incidents/{}", page, incident.id);
}

}  // namespace mcpcanary
