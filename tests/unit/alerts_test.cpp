#include "alerts/maintenance.hpp"
#include "alerts/notification.hpp"
#include "alerts/routing.hpp"
#include "alerts/send_policy.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

const Subject search_target{Scope::target, "search"};
const Subject old_key{Scope::issuer, "issuer", Topic::key, "old"};

Notification notification_of(Incident incident) {
  return {"msg_1", "r", Event::opened, noon, std::make_shared<Incident>(std::move(incident))};
}

TEST(Silences, MustCoverEveryTargetAtRisk) {
  const TargetSettings search{{.name = "search", .labels = {{"team", "a"}}}};
  const TargetSettings billing{{.name = "billing", .labels = {{"team", "a"}}}};
  EXPECT_TRUE(covers({.targets = {"search"}}, {}, {&search}));
  EXPECT_FALSE(covers({.targets = {"search"}}, {}, {&search, &billing}));
  EXPECT_TRUE(covers({.labels = {{"team", "a"}}}, {}, {&search, &billing}));
  EXPECT_FALSE(covers({.causes = {Cause::timeout}}, {}, {&search}));
  EXPECT_FALSE(covers({.targets = {"search"}}, {}, {}));
}

TEST(MaintenanceWindows, RecurAndCrossMidnight) {
  const MaintenanceWindow thursdays{1U << 4U, 23h, 2h};
  const std::map<Duration, bool> after_noon = {{11h - 1ms, false},     {11h, true},
                                               {13h - 1ms, true},      {13h, false},
                                               {one_day + 12h, false}, {7 * one_day + 12h, true}};
  for (const auto& [offset, inside] : after_noon)
    EXPECT_EQ(in_window(thursdays, noon + offset), inside) << offset.count();
}

TEST(SendPolicy, BacksOffFromASecondToAMinuteAndHonoursRetryAfter) {
  EXPECT_EQ(retry_delay(1, std::nullopt), 1s);
  EXPECT_EQ(retry_delay(3, std::nullopt), 4s);
  EXPECT_EQ(retry_delay(100'000, std::nullopt), 1min);
  EXPECT_EQ(retry_delay(1, 10min), 10min);
}

TEST(SendPolicy, SendsAnIssuersFaultAloneAndAheadOfADigest) {
  Backlog backlog;
  for (int id = 1; id <= 6; ++id) backlog.add(notification_of({id, {id == 6 ? old_key : search_target}}));
  EXPECT_THAT(SendPolicy().next(backlog, slack_receiver, noon).send, ElementsAre(6));
  backlog.remove(6);
  EXPECT_THAT(SendPolicy().next(backlog, slack_receiver, noon + 1s).send, ElementsAre(1, 2, 3, 4, 5));
  EXPECT_THAT(SendPolicy().next(backlog, webhook_receiver, noon).send, ElementsAre(1));
}

Notification event_of(std::int64_t id, const Subject& subject, Event event, Severity severity = Severity::critical) {
  Notification notification = notification_of({id, {.subject = subject, .severity = severity}});
  notification.event = event;
  return notification;
}

std::vector<Backlog::Ticket> drain(Backlog& backlog) {
  std::vector<Backlog::Ticket> order;
  while (const auto next = backlog.most_urgent()) backlog.remove(order.emplace_back(*next));
  return order;
}

TEST(Backlog, PutsSharedFaultsFirstThenCriticalOnesAndLastWhatIsOver) {
  Backlog backlog;
  backlog.add(event_of(1, {Scope::target, "over"}, Event::opened));
  backlog.add(event_of(1, {Scope::target, "over"}, Event::resolved));
  backlog.add(event_of(2, {Scope::target, "slow"}, Event::opened, Severity::warning));
  backlog.add(event_of(3, {Scope::target, "down"}, Event::opened));
  backlog.add(event_of(4, old_key, Event::opened, Severity::warning));
  EXPECT_THAT(backlog.unsent_story_of(1), ElementsAre(1, 2));
  EXPECT_THAT(backlog.unsent_story_of(3), ElementsAre());
  EXPECT_THAT(drain(backlog), ElementsAre(5, 4, 3, 1, 2));
}

TEST(Backlog, KeepsTheOrderOfOneSubjectAndHoldsAMergeForItsSuccessor) {
  Backlog backlog;
  backlog.add(event_of(1, search_target, Event::resolved));
  backlog.add(event_of(2, search_target, Event::opened));
  EXPECT_THAT(drain(backlog), ElementsAre(1, 2));

  backlog.add(event_of(3, old_key, Event::opened));
  Notification merged = notification_of({.id = 2, .finding = {search_target}, .merged_into = 3});
  merged.event = Event::resolved;
  backlog.add(merged);
  backlog.set_in_flight(3, true);
  EXPECT_EQ(backlog.most_urgent(), std::nullopt);
  backlog.remove(3);
  EXPECT_EQ(backlog.most_urgent(), 4);
}

TEST(SendPolicy, GivesChatOneMessageForWhatEndedBeforeItWasSent) {
  Backlog backlog;
  backlog.add(event_of(1, search_target, Event::opened));
  backlog.add(event_of(1, search_target, Event::resolved));
  EXPECT_THAT(SendPolicy().next(backlog, slack_receiver, noon + 1s).send, ElementsAre(1, 2));
  EXPECT_THAT(SendPolicy().next(backlog, webhook_receiver, noon + 1s).send, ElementsAre(1));
}

/// Tells an Alertmanager that the members of an incident are now those from `first` to before `last`.
Notification members_are(Incident& group, int first, int last) {
  Notified state = Notified::of(group.finding, noon);
  for (int nth = first; nth < last; ++nth) state.members[std::to_string(nth)] = {};
  Notification notification =
      mcpcanary::notification_of(group, "r", alertmanager_receiver, Event::escalated, state, noon);
  group.notified["r"] = state;
  return notification;
}

std::size_t count_firing(const PendingAlerts::Selection& selection) {
  return std::count_if(selection.alerts.begin(), selection.alerts.end(), std::mem_fn(&Alert::firing));
}

TEST(PendingAlerts, HoldOnlyTheLatestWordOnEachMemberHoweverOftenAGroupChanges) {
  Incident group{1, {{Scope::origin, "gateway", Topic::group}}};
  PendingAlerts pending;
  std::vector<Backlog::Ticket> tickets;
  for (int change = 0; change < 40; ++change) {
    const Notification notification = members_are(group, 0, change % 2 == 0 ? 1000 : 990);
    EXPECT_EQ(alerts_of(notification).size(), change == 0 ? 1000 : 10);
    pending.add(tickets.emplace_back(change + 1), notification);
  }
  EXPECT_EQ(pending.take_replaced().size(), 38);
  const auto all = pending.select(tickets, 1'000'000);
  EXPECT_EQ(std::pair(all.alerts.size(), count_firing(all)), std::pair(1000UL, 990UL));
  pending.remove(all);
  EXPECT_TRUE(pending.empty());
}

TEST(PendingAlerts, LetAPagePassALargeGroupAndKeepAnAlertThatAnotherIncidentHasTakenOver) {
  Incident group{1, {{Scope::origin, "gateway", Topic::group}}};
  PendingAlerts pending;
  pending.add(1, members_are(group, 0, 1000));
  pending.add(2, notification_of({2, {{Scope::target, "999"}}}));
  pending.add(3, members_are(group, 0, 999));
  pending.refresh(std::make_shared<Incident>(group), group.notified["r"]);
  const auto first = pending.select({1, 2}, 200);
  EXPECT_THAT(first.tickets, ElementsAre(1, 2));
  EXPECT_EQ(std::pair(first.alerts.size(), count_firing(first)), std::pair(101UL, 101UL));
  EXPECT_FALSE(pending.waits_for(3));
}

/// The body that a receiver gets for an incident in which every text is far too long.
Json oversized_for(ReceiverType type) {
  std::string text;
  while (text.size() < 40'000) text += "é<&*";
  Incident incident{1,
                    {.subject = {Scope::target, text},
                     .also_possible = {Cause::timeout},
                     .summary = text,
                     .evidence = {text},
                     .remedy = text,
                     .kid = text,
                     .deadline = noon},
                    {text}};
  incident.target_details = {{text, {text, {{text, text}}}}};
  const std::vector batch = {notification_of(incident)};
  const ReceiverSettings settings{.type = type, .url = {Secret("https://hooks.example/x")}, .secret = {Secret("key")}};
  return Json::parse(build_delivery(settings, {batch}, {"https://canary.example/", "https://canary.example/"}, noon)
                         .value()
                         .at(0)
                         .body);
}

TEST(Receivers, StayWithinTheirServicesLimits) {
  const Json slack = oversized_for(ReceiverType::slack).flatten();
  const std::map<std::string, std::size_t> slack_limits = {{"/blocks/0/text/text", 150},
                                                           {"/blocks/1/text/text", 3000},
                                                           {"/blocks/2/fields/0/text", 2000},
                                                           {"/blocks/3/text/text", 3000}};
  for (const auto& [place, most] : slack_limits) EXPECT_LE(slack.at(place).get<std::string>().size(), most) << place;
  EXPECT_LE(dump(oversized_for(ReceiverType::teams)).size(), 20'000);
  EXPECT_LE(oversized_for(ReceiverType::ntfy).at("message").get<std::string>().size(), 4096);
  EXPECT_LE(oversized_for(ReceiverType::pagerduty).at("payload").at("summary").get<std::string>().size(), 1024);
  std::size_t embedded = 0;
  for (const Json& value : oversized_for(ReceiverType::discord).at("embeds").flatten())
    embedded += value.is_string() ? value.get<std::string>().size() : 0;
  EXPECT_LE(embedded, 6000);
}

}  // namespace
}  // namespace mcpcanary
