// Random JSON Schemas, small changes to them, and values that they are likely to accept.

/** Forty choices of two, which all hold at once, make a million million combinations. */
export const explodingSchema = (type) => ({
  type: 'object',
  allOf: Array.from({ length: 40 }, (_, n) => ({
    anyOf: [{ properties: { [`a${n}`]: { type } } }, { properties: { [`b${n}`]: { type } } }],
  })),
});

const names = ['a', 'b', 'c', 'd'];
const scalars = [null, true, false, -1, 0, 0.5, 1, 2, 3, 4, 6, 7.5, '', 'a', 'b', 'ab', 'ba', 'abc', 'åäöü', 'a@b.c'];
const types = ['null', 'boolean', 'integer', 'number', 'string', 'array', 'object'];

export class Dice {
  /** With `closed`, some objects allow no members but their own. */
  constructor(seed, { closed }) {
    Object.assign(this, { state: seed, closed });
  }

  below(count) {
    this.state = (Math.imul(this.state, 1664525) + 1013904223) >>> 0;
    return Math.floor((this.state / 2 ** 32) * count);
  }

  chance = (percent) => this.below(100) < percent;
  pick = (choices) => choices[this.below(choices.length)];
  some = (choices, percent = 50) => choices.filter(() => this.chance(percent));
  several = (least, most, make) => Array.from({ length: least + this.below(most - least + 1) }, make);

  /** For each keyword that goes with a type, a function that draws its value. */
  #keywords(type, depth) {
    const small = () => this.below(4);
    const inner = () => this.schema(depth - 1);
    const ofNumbers = {
      minimum: () => this.pick([-1, 0, 0.5, 1, 2]),
      maximum: () => this.pick([1, 2, 3.5, 6]),
      exclusiveMinimum: small,
      exclusiveMaximum: () => 1 + small(),
      multipleOf: () => this.pick([0.5, 1, 2, 3]),
    };
    const byType = {
      integer: ofNumbers,
      number: ofNumbers,
      string: { minLength: small, maxLength: small, pattern: () => this.pick(['^a', 'b', '^[ab]*$']) },
      array: {
        items: inner,
        prefixItems: () => this.several(1, 2, inner),
        minItems: small,
        maxItems: small,
        uniqueItems: () => this.chance(70),
        contains: inner,
      },
      object: {
        required: () => this.some(names, 25),
        additionalProperties: () => (this.closed && this.chance(60) ? false : this.pick([true, { type: 'string' }])),
        minProperties: small,
        maxProperties: () => 1 + small(),
        patternProperties: () => ({ [this.pick(['^[ab]', '^x'])]: inner() }),
        dependentRequired: () => ({ a: ['b'] }),
      },
    };
    return byType[type] ?? {};
  }

  #typed(type, depth) {
    const schema = { type };
    if (type === 'object' && this.chance(90))
      schema.properties = Object.fromEntries(this.some(names).map((name) => [name, this.schema(depth - 1)]));
    for (const [keyword, draw] of Object.entries(this.#keywords(type, depth))) {
      if (this.chance(['items', 'required', 'additionalProperties'].includes(keyword) ? 50 : 12))
        schema[keyword] = draw();
    }
    return schema;
  }

  #variant(depth) {
    const schema = this.#typed('object', depth);
    schema.properties = { ...schema.properties, kind: { const: this.pick(['x', 'y', 'z']) } };
    return { ...schema, required: [...(schema.required ?? []), 'kind'] };
  }

  schema(depth) {
    const inner = () => this.schema(depth - 1);
    const kind = this.below(depth > 0 ? 20 : 8);
    if (kind < 4) return this.#typed(this.pick(types.slice(0, 5)), depth);
    if (kind < 6) return { enum: [...new Set(this.several(1, 4, () => this.pick(scalars)))] };
    if (kind === 6) return this.pick([{}, { type: [...new Set(this.several(2, 3, () => this.pick(types)))] }]);
    if (kind === 7) return { $ref: this.pick(['#', '#/$defs/one', '#/$defs/two']) };
    if (kind < 14) return this.#typed(kind < 12 ? 'object' : 'array', depth);
    if (kind < 17) return { [this.pick(['anyOf', 'anyOf', 'oneOf'])]: this.several(2, 3, inner) };
    if (kind === 17) return { [this.pick(['anyOf', 'oneOf'])]: this.several(2, 3, () => this.#variant(depth)) };
    if (kind === 18) return { allOf: this.several(1, 2, () => this.#typed('object', depth)) };
    return this.chance(50) ? { not: inner() } : { if: inner(), then: inner() };
  }

  /** Each definition is an object or a list, so that every circle of references passes through a value. */
  root() {
    return { ...this.#typed('object', 3), $defs: { one: this.#typed('object', 2), two: this.#typed('array', 2) } };
  }

  /** A copy with one to three changes. */
  changed(root) {
    const copy = structuredClone(root);
    this.several(1, this.pick([1, 1, 3]), () => this.#change(this.pick(partsOf(copy)), copy));
    return copy;
  }

  #change(part, root) {
    const isFixed = part === root || Object.values(root.$defs).includes(part);
    const replace = (next) => {
      for (const keyword of Object.keys(part)) delete part[keyword];
      Object.assign(part, next);
    };
    const keywords = Object.entries(this.#keywords(part.type, 1));
    const removable = Object.keys(part).filter((keyword) => keyword !== '$defs' && !(isFixed && keyword === 'type'));
    const list = part.enum ?? part.anyOf ?? part.oneOf ?? part.required;
    const fresh = () => (part.enum ? this.pick(scalars) : list === part.required ? this.pick(names) : this.schema(1));
    const changes = [
      removable.length > 0 && (() => delete part[this.pick(removable)]),
      keywords.length > 0 && (() => this.pick(keywords).reduce((keyword, draw) => (part[keyword] = draw()))),
      part.properties && (() => (part.properties[this.pick(names)] = this.schema(1))),
      part.properties && (() => delete part.properties[this.pick(names)]),
      list && (() => list.splice(0, list.length, ...new Set([...list, fresh()]))),
      list?.length > 1 && (() => list.splice(this.below(list.length), 1)),
      part.anyOf && (() => replace({ oneOf: part.anyOf })),
      part.$ref && part.$ref !== '#' && (() => replace(structuredClone(referent(part, root)))),
      !isFixed && (() => replace({ [this.pick(['anyOf', 'oneOf'])]: [{ ...part }, this.schema(1)] })),
      !isFixed && (() => replace(this.schema(1))),
      !isFixed && part.type && (() => (part.type = this.pick(types))),
    ];
    this.pick([...changes.filter(Boolean), () => (part.description = 'new')])();
  }

  /** Besides the members that a schema names, an object gets only those of a name that no schema has. */
  value(schema, root, depth = 5) {
    const inner = (part) => this.value(part ?? {}, root, depth - 1);
    if (depth < 0 || typeof schema !== 'object' || this.chance(3)) return this.pick(scalars);
    if (schema.$ref) return this.value(referent(schema, root), root, depth);
    if (schema.anyOf ?? schema.oneOf) return this.value(this.pick(schema.anyOf ?? schema.oneOf), root, depth);
    if (schema.allOf) return Object.assign({}, ...schema.allOf.map(inner).filter((one) => one?.constructor === Object));
    if ('const' in schema) return schema.const;
    if (schema.enum) return this.pick(schema.enum);
    const type = this.pick([schema.type ?? types].flat());
    if (type === 'array') return this.several(0, 3, (_, n) => inner(schema.prefixItems?.[n] ?? schema.items));
    if (type !== 'object') {
      const kind = { integer: 'number', null: 'object' }[type] ?? type;
      return this.pick(scalars.filter((value) => typeof value === kind));
    }
    const isOpen = schema.additionalProperties?.type || (!schema.properties && schema !== root);
    const optional = [...Object.keys(schema.properties ?? {}), ...(isOpen ? names : [])];
    const members = [...(schema.required ?? []), ...this.some(optional, 40), ...this.some(['x1'], 15)];
    return Object.fromEntries(
      members.map((name) => [name, inner(schema.properties?.[name] ?? schema.additionalProperties)]),
    );
  }
}

const referent = ({ $ref }, root) => ($ref === '#' ? root : root.$defs[$ref.split('/').at(-1)]);

function partsOf(schema) {
  if (typeof schema !== 'object') return [];
  const inner = [
    ...['properties', 'patternProperties', '$defs', 'anyOf', 'oneOf', 'allOf', 'prefixItems'].flatMap((keyword) =>
      Object.values(schema[keyword] ?? {}),
    ),
    ...['items', 'contains', 'not', 'if', 'then'].map((keyword) => schema[keyword]),
  ];
  return [schema, ...inner.flatMap(partsOf)];
}
