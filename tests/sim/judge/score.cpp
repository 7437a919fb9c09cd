#include "tests/sim/judge/score.hpp"

namespace mcpcanary::sim {
namespace {

/// A monitor can meet a fault a little before users add up to an outage, and needs a moment to tell of it.
constexpr Duration early_margin = 1min;
constexpr Duration late_margin = 2min;

std::string describe(const Page& page) {
  return fmt::format("the page at {} blames {}{}", story_time(page.at), page.blamed,
                     page.cause ? " for " + name_of(*page.cause) : "");
}

bool names_a_victim(const Page& page, const Outage& outage) {
  return std::ranges::any_of(outage.servers, [&](const std::string& server) { return page.servers.contains(server); });
}

bool blames_rightly(const Page& page, const Outage& outage) {
  // An issuer whose own endpoints work is not to blame for the servers' way to it.
  if (page.blamed == outage.culprit.host) return outage.culprit.part != "servers" || page.of_group;
  const bool names_no_other = page.blamed.empty() || page.servers.contains(page.blamed);
  return outage.culprit.hidden && page.of_group && page.servers.size() > 1 && names_no_other &&
         names_a_victim(page, outage);
}

class Scorer {
 public:
  Scorer(const std::vector<Outage>& outages, const Conduct& conduct, Tally& tally)
      : outages_(outages), conduct_(conduct), tally_(tally) {
    for (const Page& page : conduct.pages) score_page(page);
  }

  /// `other` has scored the other monitor's pages.
  void finish(const Scorer& other) {
    for (const Outage& outage : outages_) {
      if (!outage.servers.empty()) score_outage(outage, other.first_pages_.contains(&outage));
    }
    for (const auto& entry : conduct_.shown_up) {
      const auto glances =
          std::ranges::count_if(entry.second, [&](Time when) { return users_fail(entry.first, when); });
      tally_.add(Figure::minutes_shown_up, in_minutes(glances * glance_every));
    }
  }

 private:
  /// Of several outages at once, a page is about one that it blames, and then about one that has had no page.
  const Outage* outage_behind(const Page& page) const {
    const auto fit = [&](const Outage& outage) {
      const bool in_time = page.at >= outage.began - early_margin && page.at <= outage.ended + late_margin;
      if (!in_time || !(blames_rightly(page, outage) || names_a_victim(page, outage))) return 0;
      return (blames_rightly(page, outage) ? 3 : 1) + (first_pages_.contains(&outage) ? 0 : 1);
    };
    const auto best = std::ranges::max_element(outages_, {}, fit);
    return best == outages_.end() || fit(*best) == 0 ? nullptr : &*best;
  }

  void score_page(const Page& page) {
    const Outage* outage = outage_behind(page);
    if (outage == nullptr) return tally_.note(Figure::false_page, describe(page));
    const std::string both = describe(page) + ", and " + sim::describe(*outage);
    const bool first = first_pages_.emplace(outage, page.at).second;
    first ? tally_.add(Figure::outages_paged) : tally_.note(Figure::further_page, both);
    tally_.add(Figure::true_pages);
    if (page.at < outage->began || page.at > outage->ended) tally_.note(Figure::near_outage, both);
    if (outage->servers.empty()) return tally_.note(Figure::blind, both);
    const bool only_server = outage->culprit.hidden && outage->servers == std::set{page.blamed};
    if (!blames_rightly(page, *outage)) {
      tally_.note(only_server ? Figure::only_server : Figure::wrong_thing, both);
    } else if (page.cause && !has(outage->causes, *page.cause) && (outage->total || !is_intermittent(*page.cause))) {
      tally_.note(Figure::wrong_cause, both);
    }
    if (const auto figure = verdict_on_end(page, *outage))
      tally_.note(*figure, both + "; it ends at " + story_time(page.ended_at));
  }

  /// Empty if the users whom the page spoke of were served again by its end.
  std::optional<Figure> verdict_on_end(const Page& page, const Outage& outage) const {
    std::optional<Figure> excuse;
    for (const Suffering& suffering : outage.sufferings) {
      if (!page.servers.contains(suffering.server) || suffering.failures.back() < page.ended_at) continue;
      const bool covered = has_open_page(suffering.server, page.ended_at);
      if (!covered && suffering.loss_from(page.ended_at) >= least_loss) return Figure::all_clear;
      excuse = covered ? Figure::other_page_open : Figure::little_loss_left;
    }
    return excuse;
  }

  void score_outage(const Outage& outage, bool other_paged) {
    const auto first = first_pages_.find(&outage);
    const bool paged = first != first_pages_.end();
    const std::string words = sim::describe(outage);
    if (!outage.due_at) return tally_.note(paged ? Figure::paged_in_band : Figure::silent_in_band, words);
    if (paged) {
      const double minutes = in_minutes(std::max<Duration>(first->second - outage.began, 0s));
      tally_.add(Figure::minutes_to_page, minutes);
      if (outage.total && other_paged) tally_.add(Figure::minutes_to_page_total, minutes);
      if (first->second > *outage.due_at) tally_.note(Figure::late, words + "; paged at " + story_time(first->second));
    } else if (std::ranges::all_of(outage.servers,
                                   [&](const auto& name) { return has_open_page(name, *outage.due_at); })) {
      tally_.note(Figure::already_paged, words);
    } else {
      tally_.note(Figure::missed, words);
      if (other_paged) tally_.note(Figure::missed_alone, words);
    }
  }

  bool has_open_page(const std::string& server, Time when) const {
    return std::ranges::any_of(conduct_.pages, [&](const Page& page) {
      return page.servers.contains(server) && page.at <= when && when < page.ended_at;
    });
  }

  bool users_fail(const std::string& server, Time when) const {
    const auto fails = [&](const Suffering& one) {
      return one.server == server && one.victim != Victim::owner && one.failures.front() <= when &&
             when <= one.failures.back();
    };
    return std::ranges::any_of(outages_,
                               [&](const Outage& outage) { return std::ranges::any_of(outage.sufferings, fails); });
  }

  const std::vector<Outage>& outages_;
  const Conduct& conduct_;
  Tally& tally_;
  std::map<const Outage*, Time> first_pages_;
};

}  // namespace

void score(const std::vector<Outage>& outages, const Conduct& monitor, const Conduct& plain_monitor, Scorecard& card) {
  Scorer one(outages, monitor, card.monitor);
  Scorer other(outages, plain_monitor, card.plain_monitor);
  one.finish(other);
  other.finish(one);
  for (const Outage& outage : outages) card.monitor.add(Figure::outages_due, outage.due_at ? 1 : 0);
}

std::string story_time(Time time) { return span(std::chrono::floor<std::chrono::seconds>(time - story_start)); }

std::string describe(const Outage& outage) {
  return fmt::format("{} fails {} at {} with {} from {} to {}{}", outage.culprit.name(), outage.total ? "all" : "some",
                     outage.servers.empty() ? "the monitor" : join(outage.servers, ", "),
                     name_of(outage.causes.front()), story_time(outage.began), story_time(outage.ended),
                     outage.due_at ? ", with a page due by " + story_time(*outage.due_at) : "");
}

}  // namespace mcpcanary::sim
