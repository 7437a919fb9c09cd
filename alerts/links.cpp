#include "alerts/links.hpp"

#include <boost/asio/ip/host_name.hpp>

#include "base/text.hpp"

namespace mcpcanary {

Links Links::of(const Settings& settings, std::uint16_t port) {
  if (!settings.external_url.empty()) {
    const std::string page = without_trailing_slash(settings.external_url.text) + "/";
    return {page, page};
  }
  const std::string& address = settings.listen.address;
  std::string host = contains(address, ":") ? "[" + address + "]" : address;
  if (boost::system::error_code unnamed; address == "0.0.0.0" || address == "::")
    host = boost::asio::ip::host_name(unnamed);
  return {"", fmt::format("http://{}:{}/", host, port == 0 ? settings.listen.port : port)};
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
