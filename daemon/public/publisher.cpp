#include "daemon/public/publisher.hpp"

#include <spdlog/spdlog.h>

#include "daemon/control/call.hpp"
#include "daemon/web/assets.hpp"

namespace mcpcanary::customers {
namespace {

/// Work that is repeated rests for this many times as long as it took, so that it takes little of a core at any size.
constexpr int rest_factor = 50;

web::Reply reply_of(std::string_view type, std::string body) {
  return {.content_type = std::string(type), .shared_body = std::make_shared<std::string>(std::move(body))};
}

Edition edition_of(const Snapshot& snapshot, const Past& past) {
  const PublicStatus status = public_status(snapshot, past);
  Edition edition{{{"/", reply_of("text/html; charset=utf-8", page_of(status))},
                   {"/status.json", reply_of("application/json", json_of(status))},
                   {"/feed.xml", reply_of("application/atom+xml; charset=utf-8", feed_of(status))}},
                  steady_now()};
  auto& replies = edition.replies;
  // An open tab follows an outage without any script.
  replies.at("/").headers.emplace_back("Refresh", "60");
  constexpr std::string_view folder = "/public/";
  for (const web::Asset& asset : web::assets()) {
    if (asset.path.starts_with(folder))
      replies[std::string(asset.path.substr(folder.size() - 1))] =
          reply_of(asset.content_type, std::string(asset.body));
  }
  const auto path_of = [](const std::string& name) { return "/badge/" + name + ".svg"; };
  std::map<std::string, web::Reply> badges;
  for (const Service& service : status.services)
    badges[path_of(service.slug)] = reply_of("image/svg+xml", badge_of(service));
  for (const auto& target : snapshot.settings->targets) {
    if (target->public_name && target->public_name->named)
      replies[path_of(target->name)] = badges.at(path_of(target->public_name->slug));
  }
  for (auto& [path, badge] : badges) replies[path] = std::move(badge);
  return edition;
}

}  // namespace

Result<void> Publisher::configure(const Settings& settings) {
  const auto wanted = settings.public_page ? std::optional(settings.public_page->listen) : std::nullopt;
  // What a reload has made private must not stay in sight.
  edition_due_at_ = {};
  if (wanted == listen_) return {};
  server_.reset();
  listen_.reset();
  timer_.cancel();
  if (!wanted) return {};
  auto server = std::make_unique<PublicServer>();
  const auto url = server->start(*wanted);
  if (!url) return fail("public.listen: {}", url.error());
  spdlog::info("the page for customers is at {}", *url);
  server_ = std::move(server);
  listen_ = wanted;
  if (!worker_) worker_.emplace();
  const auto tick = [this] {
    if (steady_now() >= edition_due_at_ && !std::exchange(busy_, true)) loop_.spawn(publish());
  };
  timer_.repeat(1s, tick);
  tick();
  return {};
}

Task<> Publisher::publish() {
  const ClearOnExit done(busy_);
  if (!server_) co_return;
  const auto edition = std::make_shared<Edition>();
  const auto took = std::make_shared<Instant::duration>();
  std::function<void()> make = [this, edition, took, snapshot = snapshot_()] {
    refresh_past(snapshot);
    const Instant began = steady_now();
    *edition = edition_of(snapshot, past_);
    *took = steady_now() - began;
  };
  co_await worker_->run(std::move(make));
  edition_due_at_ = steady_now() + std::min<Instant::duration>(rest_factor * *took, 5s);
  if (server_) server_->publish(edition);
}

void Publisher::refresh_past(const Snapshot& snapshot) {
  const Instant began = steady_now();
  if (began < past_due_at_) return;
  try {
    control::Context context(*snapshot.settings, nullptr, [] { return true; });
    past_ = read_past(context.database(), *snapshot.settings, snapshot.now);
  } catch (const std::exception& error) {
    // The present state needs no database, and its trouble is reported where it is written.
    spdlog::debug("the page for customers: {}", error.what());
  }
  past_due_at_ = steady_now() + std::max<Instant::duration>(rest_factor * (steady_now() - began), 2s);
}

}  // namespace mcpcanary::customers
