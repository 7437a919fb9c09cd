#pragma once

#include <map>

#include "base/enum.hpp"
#include "base/json_fwd.hpp"
#include "tests/sim/scenario.hpp"

namespace mcpcanary::sim {

/// What is counted or measured of a monitor. Those from `paged_in_band` on are the excuses.
// clang-format off
BOOST_DEFINE_ENUM_CLASS(Figure,
    target_months, noise_months, outages_due, outages_paged, true_pages, further_page, gate_yeses,
    false_page, false_page_in_noise, missed, missed_alone, late, minutes_to_page, minutes_to_page_total,
    wrong_thing, wrong_cause, all_clear, minutes_shown_up, warnings, bans,
    wrong_yes, no_yes, can_sign_minutes, can_remove_minutes,
    paged_in_band, silent_in_band, near_outage, blind, already_paged, only_server, other_page_open, little_loss_left,
    lagging_signer, long_cache, unseen_fetch, over_at_once, listed_cause)
// clang-format on

/// One monitor's figures, from one world or from many.
struct Tally {
  std::map<Figure, std::vector<double>> values;
  /// A line for each fault and each excuse, which begins with the name of its figure.
  std::vector<std::string> findings;

  void add(Figure figure, double value = 1) { values[figure].push_back(value); }
  void note(Figure figure, const std::string& detail);
  void add(const Tally& other);
  double sum(Figure figure) const;
};

struct Scorecard {
  Tally monitor;
  Tally plain_monitor;
};

std::string as_markdown(const Scorecard& card);
/// The monitor's rows, by their words. In each, less is better.
Json figures_of(const Tally& monitor);
/// A sentence for each figure that is worse than the saved one, or that was not saved.
std::vector<std::string> worse_figures(const Json& figures, const Json& saved);

}  // namespace mcpcanary::sim
