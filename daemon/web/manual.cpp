#include "daemon/web/manual.hpp"

#include <fmt/core.h>
#include <md4c-html.h>

#include "base/text.hpp"

namespace mcpcanary::web {
namespace {

/// As GitHub makes them.
std::string anchor_of(std::string_view heading) {
  std::string anchor;
  bool in_markup = false;
  for (const char letter : lower(heading)) {
    in_markup = letter == '<' || letter == '&' || (in_markup && letter != '>' && letter != ';');
    if (in_markup) continue;
    if (std::isalnum(static_cast<unsigned char>(letter)) != 0 || letter == '_' || letter == '-') anchor += letter;
    if (letter == ' ') anchor += '-';
  }
  return anchor;
}

std::string without_tags(std::string_view html) {
  std::string text;
  bool in_tag = false;
  for (const char letter : html) {
    in_tag |= letter == '<';
    if (!in_tag) text += letter;
    in_tag &= letter != '>';
  }
  return text;
}

/// Gives a link to each section.
std::vector<std::string> add_anchors(std::string& html) {
  std::vector<std::string> links;
  for (const std::string tag : {"<h2", "<h3"}) {
    for (std::size_t at = html.find(tag); at != std::string::npos; at = html.find(tag, at + 1)) {
      const std::size_t start = at + tag.size() + 1;
      const std::string heading = html.substr(start, html.find("</h", start) - start);
      if (tag == "<h2")
        links.push_back(fmt::format(R"(<li><a href="#{}">{}</a></li>)", anchor_of(heading), without_tags(heading)));
      html.insert(at + tag.size(), " id=\"" + anchor_of(heading) + '"');
    }
  }
  return links;
}

/// On a phone a row's cells stand below each other, so each must carry its column's heading.
std::string with_column_names(std::string_view html) {
  std::string named;
  std::vector<std::string> columns;
  std::size_t column = 0;
  for (std::size_t at = 0; at < html.size(); ++at) {
    const std::string_view rest = html.substr(at);
    if (rest.starts_with("<table")) columns.clear();
    if (rest.starts_with("<tr>")) column = 0;
    if (rest.starts_with("<th>")) columns.push_back(without_tags(rest.substr(0, rest.find("</th>"))));
    named += html[at];
    if (named.ends_with("<td") && column < columns.size())
      named += fmt::format(R"( data-column="{}")", columns[column++]);
  }
  return named;
}

}  // namespace

std::string manual_page(std::string_view markdown) {
  std::string html;
  const auto append = [](const MD_CHAR* text, MD_SIZE size, void* out) {
    static_cast<std::string*>(out)->append(text, size);
  };
  md_html(markdown.data(), markdown.size(), append, &html, MD_FLAG_TABLES | MD_FLAG_NOHTML, 0);
  // What scrolls sideways must be within reach of the keyboard.
  html = replace_all(replace_all(html, "<table>", R"(<table tabindex="0">)"), "<pre>", R"(<pre tabindex="0">)");
  if (const auto links = add_anchors(html); links.size() > 2) {
    html.insert(html.find("<h2"),
                fmt::format(R"(<details><summary>On this page</summary><ul>{}</ul></details>)", join(links, "")));
  }
  return fmt::format(R"(<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{} - mcpcanary</title>
<link rel="icon" href="icon.svg">
<link rel="stylesheet" href="manual.css">
<nav><a href="./">Contents</a> <a href="causes.md">Causes</a> <a href="configuration.md">Configuration</a> <a href="../">Console</a></nav>
<main>
{}</main>
)",
                     trim(markdown.substr(1, markdown.find('\n'))), with_column_names(html));
}

}  // namespace mcpcanary::web
