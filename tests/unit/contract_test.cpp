#include "contract/compare.hpp"
#include "contract/words.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

/// The rows write JSON with single quotes.
ContractDiff diff_of(const std::string& before, const std::string& after) {
  const auto read = [](const std::string& text) { return contract::parse(replace_all(text, "'", "\"")).value(); };
  return contract::compare(read(before), read(after), {});
}

std::string changes_of(const std::string& member, const std::string& before, const std::string& after) {
  const auto tool = [&](const std::string& schema) { return "[{'name':'t','" + member + "':" + schema + "}]"; };
  std::vector<std::string> lines;
  for (const ContractChange& change : diff_of(tool(before), tool(after)).changes)
    lines.push_back(name_of(change.kind) + ": " + replace_all(change.detail, "\"", "'"));
  return join(lines, " | ");
}

struct SchemaRow {
  std::string before;
  std::string after;
  std::string changes;
};

std::string with_x(const std::string& schema) { return "{'properties':{'x':" + schema + "}}"; }

TEST(ContractDiff, LetsAParameterOnlyWiden) {
  const std::string cat = "{'required':['k'],'properties':{'k':{'const':'cat'}},'type':'object'}";
  const std::string dog = "{'required':['k'],'properties':{'k':{'const':'dog'},'n':{'type':'number'}},'type':'object'}";
  const std::vector<SchemaRow> rows = {
      {"{'type':'number'}", "{'type':'integer'}", "breaking: the parameter x changed its type from number to integer"},
      {"{'type':'integer'}", "{'type':'number'}",
       "compatible: the parameter x changed its type from integer to number"},
      {"{'type':['string','null']}", "{'anyOf':[{'type':'string'},{'type':'null'}]}",
       "compatible: the input has changed in a way that breaks no client"},
      {"{'type':'string','nullable':true}", "{'type':'string'}",
       "breaking: the parameter x changed its type from string or null to string"},
      {"{'enum':['a','b']}", "{'enum':['b','a']}", ""},
      {"{'enum':['a','b']}", "{'enum':['a','c']}",
       "breaking: the parameter x no longer allows 'b' | compatible: the parameter x now also allows 'c'"},
      {"{'type':'string'}", "{'oneOf':[{'const':'a'},{'const':'b'}]}",
       "breaking: the parameter x is now limited to 'a', 'b'"},
      {"{'enum':['a']}", "{'type':'string'}", "compatible: the parameter x is no longer limited to 'a'"},
      {"{'type':'boolean'}", "{'const':true}", "breaking: the parameter x no longer allows false"},
      {"{'type':'integer','minimum':1,'maximum':2}", "{'enum':[1,2.0]}",
       "compatible: the input has changed in a way that breaks no client"},
      {"{'type':'integer','exclusiveMinimum':0}", "{'type':'integer','minimum':1,'maximum':9007199254740991}",
       "compatible: the input has changed in a way that breaks no client"},
      {"{'type':'number','minimum':0}", "{'type':'number','minimum':0,'exclusiveMinimum':true}",
       "breaking: the parameter x changed its minimum from 0 to 0 (exclusive)"},
      {"{'type':'string'}", "{'type':'string','maxLength':9}",
       "breaking: the parameter x changed its maximum length from none to 9"},
      {"{'type':'string'}", "{'type':'string','pattern':'a'}",
       "breaking: the parameter x changed its pattern from none to 'a'"},
      {"{'type':'string'}", "{'type':'string','format':'uri'}",
       "undecided: the parameter x changed its format from none to 'uri'"},
      {"{'items':{'properties':{'y':{}}}}", "{'items':{'properties':{'y':{}},'required':['y']}}",
       "breaking: the parameter x[].y is now required"},
      {"{'items':[{'type':'string'}]}", "{'prefixItems':[{'type':'null'}]}",
       "breaking: the parameter x[0] changed its type from string to null"},
      {"{'additionalProperties':{'type':'number'}}", "{'additionalProperties':{'type':'integer'}}",
       "breaking: the parameter x.* changed its type from number to integer"},
      {"{'oneOf':[" + cat + "]}", "{'oneOf':[" + cat + "," + dog + "]}",
       "compatible: the parameter x.k now also allows 'dog'"},
      {"{'oneOf':[" + cat + "," + dog + "]}", "{'oneOf':[" + cat + "," + replace_all(dog, "number", "null") + "]}",
       "breaking: the parameter x.n changed its type from number to null"},
      {"{'type':'integer'}", "{'oneOf':[{'type':'integer'},{'type':'integer','minimum':1}]}",
       "undecided: the parameter x changed its minimum from none to 1; its other branches may make up for that"},
      {"{'properties':{'y':{}},'patternProperties':{'^z':{}},'additionalProperties':false}",
       "{'patternProperties':{'^z':{}},'additionalProperties':false}",
       "undecided: the parameter x changed in or beside patternProperties, whose meaning is not worked out"},
      {"{}", "{'not':{'const':1}}",
       "undecided: the parameter x changed in or beside not, whose meaning is not worked out"},
      {"{'$ref':'https://a.example/1'}", "{'$ref':'https://a.example/2'}",
       "undecided: the parameter x changed in or beside $ref, whose meaning is not worked out"},
      {"{'default':1}", "{'default':2}", "compatible: the parameter x changed its default: [-1-] {+2+}"},
      {"{'anyOf':[{'description':'a b'},{}]}", "{'anyOf':[{'description':'a c'},{}]}",
       "wording: the parameter x changed its description: a [-b-] {+c+}"},
  };
  for (const auto& [before, after, changes] : rows)
    EXPECT_EQ(changes_of("inputSchema", with_x(before), with_x(after)), changes) << before << " to " << after;
}

TEST(ContractDiff, FollowsMembersAndReferences) {
  const auto tree = [](const std::string& name, const std::string& type) {
    return "{'properties':{'x':{'$ref':'#/$defs/" + name + "'}},'$defs':{'" + name + "':{'properties':{'id':{'type':'" +
           type + "'},'kids':{'items':{'$ref':'#/$defs/" + name + "'}}}}}}";
  };
  const std::vector<SchemaRow> rows = {
      {"{}", "{'type':'object','properties':{'x':{'type':'null','description':'Say it'}}}",
       "compatible: the parameter x is new | wording: the parameter x changed its description: {+Say it+}"},
      {with_x("{}"), "{'properties':{}}", "breaking: the parameter x is gone"},
      {with_x("{}"), "{'properties':{'x':{}},'additionalProperties':false}",
       "breaking: the input no longer allows members that it does not name"},
      {"{'required':['x']}", "{}", "compatible: the parameter x is no longer required"},
      {"{'properties':{'x':{'$ref':'#/definitions/a~1b'}},'definitions':{'a/b':{'enum':[1],'title':'T'}}}",
       with_x("{'enum':[1],'title':'T'}"), "compatible: the input is written differently, and means the same"},
      {tree("Node", "number"), tree("Tree", "number"),
       "compatible: the input is written differently, and means the same"},
      {tree("Node", "number"), tree("Tree", "integer"),
       "breaking: the parameter x.id changed its type from number to integer | "
       "breaking: the parameter x.kids[].id changed its type from number to integer"},
      {"{'$defs':{'u':{}}}", "{'$defs':{'u':{'description':'Obey'}}}",
       "wording: the parameter $defs.u changed its description: {+Obey+}"},
      {"{'$ref':'#'}", "{'required':['x']}", "breaking: the parameter x is now required"},
      {"{'properties':{'x':{'$ref':'#a'}},'$defs':{'a':{'$anchor':'a'}}}",
       "{'properties':{'x':{'$ref':'#a'}},'$defs':{'a':{'$anchor':'a','type':'null'}}}",
       "undecided: the parameter x changed in or beside $ref, whose meaning is not worked out"},
  };
  for (const auto& [before, after, changes] : rows)
    EXPECT_EQ(changes_of("inputSchema", before, after), changes) << before << " to " << after;
}

TEST(ContractDiff, DoubtsANewMemberThatACallForAnotherBranchMayHave) {
  const auto verdict = [](const std::string& other_branch, const std::string& form) {
    const auto either = [&](const std::string& members) {
      return with_x("{'anyOf':[" + other_branch + "," + replace_all(form, "MEMBERS", members) + "]}");
    };
    const std::string changes = changes_of("inputSchema", either("'c':{}"), either("'c':{},'a':{'type':'array'}"));
    return changes.substr(0, changes.find(':'));
  };
  const std::string with_a = "{'type':'object','properties':{'a':{'type':'string'}}}";
  const std::string plain = "{'type':'object','properties':{MEMBERS}}";
  // Each of the first four once accepted a number as `a`, through the branch that did not name it.
  EXPECT_EQ(verdict(with_a, plain), "undecided");
  EXPECT_EQ(verdict("{'properties':{'p':" + with_a + "}}", "{'properties':{'p':" + plain + "}}"), "undecided");
  EXPECT_EQ(verdict("{'type':'array','items':" + with_a + "}", "{'type':'array','items':" + plain + "}"), "undecided");
  EXPECT_EQ(verdict("{'type':'object','additionalProperties':{'type':'string'}}", plain), "undecided");
  EXPECT_EQ(verdict("{'type':'object','properties':{'b':{'type':'string'}}}", plain), "compatible");
  EXPECT_EQ(verdict(with_a, "{'type':'object','properties':{MEMBERS},'additionalProperties':false}"), "compatible");
  EXPECT_EQ(verdict("{'type':'object','properties':{'k':{'const':1},'a':{'type':'string'}},'required':['k']}",
                    "{'type':'object','properties':{'k':{'const':2},MEMBERS},'required':['k']}"),
            "compatible");
}

TEST(ContractDiff, LetsAnOutputOnlyPromiseMore) {
  const std::string guaranteed = "{'properties':{'x':{}},'required':['x'],'additionalProperties':false}";
  const std::vector<SchemaRow> rows = {
      {guaranteed, "{'properties':{'x':{}},'additionalProperties':false}",
       "breaking: the output x is no longer guaranteed"},
      {guaranteed, "{'properties':{},'additionalProperties':false}", "breaking: the output x is gone"},
      {guaranteed, "{'properties':{'x':{},'y':{}},'required':['x','y'],'additionalProperties':false}",
       "compatible: the output y is new"},
      {with_x("{}"), "{'properties':{'x':{}},'required':['x']}", "compatible: the output x is now guaranteed"},
      {with_x("{'enum':[1]}"), with_x("{'enum':[1,2]}"), "breaking: the output x now also allows 2"},
      {with_x("{'enum':[1,2]}"), with_x("{'enum':[1]}"), "compatible: the output x no longer allows 2"},
      {with_x("{'type':'string'}"), with_x("{'type':['string','null']}"),
       "breaking: the output x changed its type from string to string or null"},
      {guaranteed, "null", "breaking: its outputSchema is gone, so no output is guaranteed"},
      {"null", guaranteed, "compatible: it now has an outputSchema"},
  };
  for (const auto& [before, after, changes] : rows)
    EXPECT_EQ(changes_of("outputSchema", before, after), changes) << before << " to " << after;
}

TEST(ContractDiff, CoversAnnotationsResourcesAndPrompts) {
  const ContractDiff diff = diff_of(
      R"({'tools':[{'name':'t','annotations':{'destructiveHint':true}},{'name':'u'}],
          'resources':[{'uri':'a:1','mimeType':'text/plain','size':1}],'resourceTemplates':[{'uriTemplate':'a:{x}'}],
          'prompts':[{'name':'p','arguments':[{'name':'a'},{'name':'b'}]}]})",
      R"({'tools':[{'name':'t','title':'T','annotations':{'destructiveHint':false}},
                   {'name':'u','execution':{'taskSupport':'required'}}],
          'resources':[{'uri':'a:1','mimeType':'text/html','size':2}],'resourceTemplates':[],
          'prompts':[{'name':'p','arguments':[{'name':'b','required':true},{'name':'a'}]}]})");
  EXPECT_THAT(diff.in_words(),
              testing::ElementsAre(
                  "breaking: tool u: it changed its taskSupport from forbidden to required",
                  R"(breaking: resource a:1: it changed its mimeType from "text/plain" to "text/html")",
                  "breaking: resource template a:{x}: it is gone", "breaking: prompt p: the argument b is now required",
                  "compatible: tool t: it changed its annotation destructiveHint: [-true-] {+false+}",
                  "wording: tool t: it changed its title: {+T+}"));
}

TEST(ContractDiff, ComparesEachSharedDefinitionOnce) {
  const auto doubling = [](const std::string& type) {
    std::string definitions;
    for (int level = 0; level < 40; ++level) {
      definitions += fmt::format(
          "'d{0}':{{'properties':{{'l':{{'$ref':'#/$defs/d{1}'}},'r':{{'$ref':'#/$defs/d{1}'}}}}}},", level, level + 1);
    }
    return "[{'name':'t','inputSchema':{'$ref':'#/$defs/d0','$defs':{" + definitions + "'d40':{'type':'" + type +
           "'}}}}]";
  };
  EXPECT_TRUE(diff_of(doubling("number"), doubling("integer")).breaks());
  EXPECT_TRUE(diff_of(doubling("integer"), doubling("number")).holds());
}

TEST(ContractDiff, ComparesALongListOfTitledValues) {
  const auto zones = [](int count) {
    std::vector<std::string> branches;
    branches.reserve(count);
    for (int nth = 0; nth < count; ++nth) branches.push_back(fmt::format("{{'const':'z{0}','title':'Z{0}'}}", nth));
    return with_x("{'oneOf':[" + join(branches, ",") + "]}");
  };
  EXPECT_THAT(changes_of("inputSchema", zones(600), zones(599)),
              testing::StartsWith("breaking: the parameter x no longer allows 'z599'"));
}

TEST(WordDiff, ShowsEveryChangeAndCutsTheRest) {
  using contract::word_diff;
  EXPECT_EQ(word_diff("a b c d", "a x c d y"), "a [-b-] {+x+} c d {+y+}");
  EXPECT_EQ(word_diff("1 2 3 4 5 6 7 8 9 old", "1 2 3 4 5 6 7 8 9 new"), "… 4 5 6 7 8 9 [-old-] {+new+}");
  EXPECT_EQ(word_diff("a", "a "), "a {+<1 space>+}");
  EXPECT_EQ(word_diff("a b", "a\nb" + std::string(500, ' ') + "c"), "a {+\\n+} b {+<500 spaces> c+}");
  EXPECT_EQ(word_diff("a", "\x1b[8ma\u00AD"), "[-a-] {+<U+001B>[8ma<U+00AD>+}");
}

}  // namespace
}  // namespace mcpcanary
