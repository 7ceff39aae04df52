// Renders a reply as Markdown. A reply may quote anything, so its HTML stays text, its links can only be
// followed by a click, and an image is shown as a link, since loading it would tell its host who is looking.
import { Component, memo, type ReactNode } from "react";
import ReactMarkdown, { type Components } from "react-markdown";
import remarkGfm from "remark-gfm";

/** Some Markdown takes far longer to parse than its length suggests. */
const maxChars = 25_000;

const plugins = [remarkGfm];

function Link({ href, children }: { href?: string; children?: ReactNode }): ReactNode {
  if (!href || !/^(https?:\/\/|mailto:)/i.test(href)) return <span>{children}</span>;
  return (
    <a href={href} title={href} target="_blank" rel="noopener noreferrer">
      {children}
    </a>
  );
}

const components: Components = {
  a: Link,
  img: ({ src, alt }) => <Link href={String(src)}>[image{alt && `: ${alt}`}]</Link>,
};

/** Shows the plain text if its Markdown is nested too deeply to render. */
class OrPlain extends Component<{ text: string; children: ReactNode }, { hasFailed?: true }> {
  override state: { hasFailed?: true } = {};

  static getDerivedStateFromError(): { hasFailed: true } {
    return { hasFailed: true };
  }

  override render(): ReactNode {
    return this.state.hasFailed ? this.props.text : this.props.children;
  }
}

export const Markdown = memo(function Markdown({ text }: { text: string }): ReactNode {
  if (text.length > maxChars) return text;
  return (
    <OrPlain text={text}>
      <div className="markdown">
        <ReactMarkdown remarkPlugins={plugins} components={components}>
          {text}
        </ReactMarkdown>
      </div>
    </OrPlain>
  );
});
