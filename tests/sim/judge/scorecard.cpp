#include "tests/sim/judge/scorecard.hpp"

#include <numeric>

#include "base/json.hpp"

namespace mcpcanary::sim {
namespace {

enum class Statistic { sum, median, worst };

struct Row {
  std::string words;
  Figure figure;
  Statistic statistic = Statistic::sum;
  /// What the sum is divided by.
  std::optional<Figure> per = {};
};

const std::vector<Row> score_rows = {
    {"False pages for each target and month", Figure::false_page, Statistic::sum, Figure::target_months},
    {"False pages likewise, in worlds with only noise", Figure::false_page_in_noise, Statistic::sum,
     Figure::noise_months},
    {"Outages missed", Figure::missed},
    {"Outages missed that the other monitor paged", Figure::missed_alone},
    {"Outages paged after the page was due", Figure::late},
    {"Minutes to the page, median", Figure::minutes_to_page, Statistic::median},
    {"Minutes to the page, worst", Figure::minutes_to_page, Statistic::worst},
    {"Minutes to the page if total and paged by both, median", Figure::minutes_to_page_total, Statistic::median},
    {"Pages for each fault that was paged", Figure::true_pages, Statistic::sum, Figure::outages_paged},
    {"Pages that blame the wrong thing", Figure::wrong_thing},
    {"Pages that blame the right thing for the wrong cause", Figure::wrong_cause},
    {"All-clears while users fail", Figure::all_clear},
    {"Minutes shown as up while users fail", Figure::minutes_shown_up},
    {"Warnings for each target and month", Figure::warnings, Statistic::sum, Figure::target_months},
    {"Bans of the monitor's address", Figure::bans},
    {"Wrong yeses of the gates", Figure::wrong_yes},
    {"Waits at a gate that got no yes", Figure::no_yes},
    {"Minutes from the safe moment to the yes of can-sign, median", Figure::can_sign_minutes, Statistic::median},
    {"Minutes from the safe moment to the yes of can-remove, median", Figure::can_remove_minutes, Statistic::median}};

std::vector<Row> all_rows() {
  std::vector<Row> rows = score_rows;
  for_each_enumerator<Figure>([&](Figure figure, const char* name) {
    if (figure >= Figure::paged_in_band) rows.push_back({fmt::format("Excused as `{}`", name), figure});
  });
  return rows;
}

/// To three decimals, so that it is the same once saved. Empty if there was nothing to measure.
std::optional<double> value_of(const Row& row, const Tally& tally) {
  const auto rounded = [](double value) { return std::round(value * 1000) / 1000; };
  if (row.statistic == Statistic::sum) {
    const double per = row.per ? tally.sum(*row.per) : 1;
    return per == 0 ? std::nullopt : std::optional(rounded(tally.sum(row.figure) / per));
  }
  if (!tally.values.contains(row.figure)) return std::nullopt;
  std::vector<double> values = tally.values.at(row.figure);
  std::sort(values.begin(), values.end());
  return rounded(row.statistic == Statistic::median ? values[values.size() / 2] : values.back());
}

std::string cell(const Row& row, const Tally& tally) {
  const auto value = value_of(row, tally);
  const int decimals = row.statistic == Statistic::sum && !row.per ? 0 : value < 10 ? 2 : 1;
  return value ? fmt::format("{:.{}f}", *value, decimals) : "–";
}

}  // namespace

void Tally::note(Figure figure, const std::string& detail) {
  add(figure);
  findings.push_back(name_of(figure) + ": " + detail);
}

void Tally::add(const Tally& other) {
  for (const auto& [figure, more] : other.values) values[figure].insert(values[figure].end(), more.begin(), more.end());
}

double Tally::sum(Figure figure) const {
  return values.contains(figure) ? std::accumulate(values.at(figure).begin(), values.at(figure).end(), 0.0) : 0;
}

std::string as_markdown(const Scorecard& card) {
  std::string text = "| Figure | mcpcanary | Plain monitor |\n|---|---|---|\n";
  for (const Row& row : all_rows())
    text += fmt::format("| {} | {} | {} |\n", row.words, cell(row, card.monitor), cell(row, card.plain_monitor));
  return text;
}

Json figures_of(const Tally& monitor) {
  Json figures = Json::object();
  for (const Row& row : all_rows()) figures[row.words] = value_of(row, monitor);
  return figures;
}

std::vector<std::string> worse_figures(const Json& figures, const Json& saved) {
  std::vector<std::string> worse;
  for (const auto& entry : figures.items()) {
    const auto now = number_at(figures, entry.key());
    const auto before = number_at(saved, entry.key());
    // A figure that can no longer be measured, as when nothing is paged at all, has not become better.
    if (now.has_value() != before.has_value() || now > before)
      worse.push_back(
          fmt::format("{}: {}, and it was {}", entry.key(), dump(entry.value()), dump(member(saved, entry.key()))));
  }
  return worse;
}

}  // namespace mcpcanary::sim
