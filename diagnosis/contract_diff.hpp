#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "base/enum.hpp"
#include "base/text.hpp"

namespace mcpcanary {

/// What a change does to a client that was written for the old contract, mildest first.
BOOST_DEFINE_ENUM_CLASS(ChangeKind, wording, compatible, undecided, breaking)

/// Its texts are fit to show.
struct ContractChange {
  ChangeKind kind = ChangeKind::breaking;
  /// "tool", "resource", "resource template" or "prompt".
  std::string noun;
  std::string name;
  std::string detail;

  /// "tool search"
  std::string item() const { return noun + " " + name; }
  std::string in_words() const { return name_of(kind) + ": " + item() + ": " + detail; }
};

struct ContractDiff {
  /// The gravest first. It may have been cut short, while `counts` has them all.
  std::vector<ContractChange> changes;
  std::array<std::size_t, 4> counts{};
  /// Why some part was not compared. Empty if all were.
  std::string problem;

  std::size_t count(ChangeKind kind) const { return counts.at(static_cast<std::size_t>(kind)); }
  std::size_t total() const { return counts[0] + counts[1] + counts[2] + counts[3]; }
  std::optional<ChangeKind> gravest() const {
    return changes.empty() ? std::nullopt : std::optional(changes.front().kind);
  }
  bool breaks() const { return count(ChangeKind::breaking) > 0; }
  /// Whether it shows that nothing breaks.
  bool holds() const { return !breaks() && problem.empty(); }
  /// A line for each change.
  std::vector<std::string> in_words() const {
    std::vector<std::string> lines;
    std::ranges::transform(changes, std::back_inserter(lines), &ContractChange::in_words);
    if (total() > lines.size()) lines.push_back("and " + count_of(total() - lines.size(), "more change"));
    return lines;
  }
};

}  // namespace mcpcanary
