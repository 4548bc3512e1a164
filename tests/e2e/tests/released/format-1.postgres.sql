SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE FUNCTION public.number_change() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    AS $$
DECLARE
    assigned BIGINT;
BEGIN
    UPDATE change_head SET seq = seq + 1 RETURNING seq INTO assigned;
    UPDATE changes SET seq = assigned WHERE id = NEW.id;
    IF NEW.kind = 'status' THEN
        INSERT INTO status_marks VALUES (NEW.issuer_id, assigned)
        ON CONFLICT (issuer_id) DO UPDATE SET seq = excluded.seq;
    END IF;
    PERFORM pg_notify('recant', '');
    RETURN NULL;
END $$;
CREATE FUNCTION public.refuse() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    RAISE EXCEPTION '%', TG_ARGV[0] USING ERRCODE = 'integrity_constraint_violation';
END $$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public._sqlx_migrations (
    version bigint NOT NULL,
    description text NOT NULL,
    installed_on timestamp with time zone DEFAULT now() NOT NULL,
    success boolean NOT NULL,
    checksum bytea NOT NULL,
    execution_time bigint NOT NULL
);
CREATE TABLE public.audit (
    id bigint NOT NULL,
    at bigint NOT NULL,
    issuer_id bigint,
    serial bytea,
    action text NOT NULL,
    actor text NOT NULL,
    origin text NOT NULL,
    before text,
    after text,
    comment text
);
ALTER TABLE public.audit ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.audit_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.blocked_keys (
    issuer_id bigint NOT NULL,
    key_hash bytea NOT NULL,
    reason bigint NOT NULL,
    bulk_id bigint NOT NULL
);
CREATE TABLE public.bulk_misses (
    id bigint NOT NULL,
    bulk_id bigint NOT NULL,
    line bigint,
    problem text NOT NULL
);
ALTER TABLE public.bulk_misses ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.bulk_misses_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.bulk_parts (
    id bigint NOT NULL,
    bulk_id bigint NOT NULL,
    issuer_id bigint NOT NULL,
    size bigint NOT NULL,
    serials bytea NOT NULL,
    certificates text NOT NULL
);
ALTER TABLE ONLY public.bulk_parts ALTER COLUMN serials SET STORAGE EXTERNAL;
ALTER TABLE public.bulk_parts ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.bulk_parts_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.bulks (
    id bigint NOT NULL,
    state text NOT NULL,
    issuers text NOT NULL,
    what text NOT NULL,
    reason bigint NOT NULL,
    revoked_at bigint,
    key_hash bytea,
    actor text NOT NULL,
    origin text NOT NULL,
    comment text,
    created_at bigint NOT NULL,
    approved_by text,
    findings text DEFAULT '{}'::text NOT NULL,
    fingerprint bytea,
    processed bigint DEFAULT 0 NOT NULL,
    revoked bigint DEFAULT 0 NOT NULL
);
ALTER TABLE public.bulks ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.bulks_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.certificate_details (
    issuer_id bigint NOT NULL,
    not_before bigint,
    serial bytea NOT NULL,
    subject text NOT NULL,
    key_hash bytea,
    der bytea,
    labels text
);
CREATE TABLE public.certificate_names (
    issuer_id bigint NOT NULL,
    serial bytea NOT NULL,
    kind text NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.certificates (
    issuer_id bigint NOT NULL,
    version bigint NOT NULL,
    detail bigint NOT NULL,
    expires_at bigint,
    revoked_at bigint,
    reason bigint,
    invalid_since bigint,
    released_at bigint,
    place bigint NOT NULL,
    is_ca boolean NOT NULL,
    on_crl boolean NOT NULL,
    in_source boolean NOT NULL,
    serial bytea NOT NULL,
    holders text,
    CONSTRAINT certificates_check CHECK (((revoked_at IS NULL) = (reason IS NULL))),
    CONSTRAINT certificates_invalid_since_check CHECK (((invalid_since >= '-631152000'::integer) AND (invalid_since <= '253402300799'::bigint))),
    CONSTRAINT certificates_reason_check CHECK ((reason = ANY (ARRAY[(0)::bigint, (1)::bigint, (2)::bigint, (3)::bigint, (4)::bigint, (5)::bigint, (6)::bigint, (9)::bigint, (10)::bigint]))),
    CONSTRAINT certificates_revoked_at_check CHECK (((revoked_at >= '-631152000'::integer) AND (revoked_at <= '253402300799'::bigint)))
);
CREATE TABLE public.change_head (
    seq bigint NOT NULL
);
CREATE TABLE public.changes (
    id bigint NOT NULL,
    seq bigint,
    nonce bigint NOT NULL,
    at bigint NOT NULL,
    kind text NOT NULL,
    issuer_id bigint NOT NULL,
    serials bytea NOT NULL
);
ALTER TABLE ONLY public.changes ALTER COLUMN serials SET STORAGE EXTERNAL;
ALTER TABLE public.changes ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.changes_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.crl_parts (
    issuer_id bigint NOT NULL,
    scope bigint NOT NULL,
    number bytea NOT NULL,
    part bigint NOT NULL,
    bytes bytea NOT NULL
);
ALTER TABLE ONLY public.crl_parts ALTER COLUMN bytes SET STORAGE EXTERNAL;
CREATE TABLE public.crls (
    issuer_id bigint NOT NULL,
    scope bigint NOT NULL,
    number bytea NOT NULL,
    this_update bigint NOT NULL,
    next_update bigint NOT NULL,
    refresh_at bigint NOT NULL,
    entries bigint NOT NULL,
    size bigint NOT NULL,
    as_of bigint NOT NULL,
    config text NOT NULL
);
CREATE TABLE public.delegates (
    id bigint NOT NULL,
    issuer_id bigint NOT NULL,
    certificate bytea NOT NULL,
    retired_at bigint
);
CREATE TABLE public.issuer_names (
    name text NOT NULL,
    issuer_id bigint NOT NULL
);
CREATE TABLE public.issuers (
    id bigint NOT NULL,
    name text NOT NULL,
    identity bytea NOT NULL,
    certificate bytea NOT NULL,
    policy text NOT NULL,
    retired boolean DEFAULT false NOT NULL,
    crl_seed bytea
);
ALTER TABLE public.issuers ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.issuers_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.jobs (
    id bigint NOT NULL,
    issuer_id bigint NOT NULL,
    kind bigint NOT NULL,
    size bigint NOT NULL,
    created_at bigint NOT NULL,
    attempt bigint DEFAULT 0 NOT NULL,
    leased_until bigint DEFAULT 0 NOT NULL,
    upto_at bigint,
    upto_serial bytea,
    serials bytea NOT NULL
);
ALTER TABLE ONLY public.jobs ALTER COLUMN serials SET STORAGE EXTERNAL;
ALTER TABLE public.jobs ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.jobs_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.leases (
    name text NOT NULL,
    holder bigint NOT NULL,
    leased_until bigint NOT NULL
);
CREATE TABLE public.responses (
    issuer_id bigint NOT NULL,
    version bigint NOT NULL,
    this_update bigint,
    next_update bigint,
    refresh_at bigint NOT NULL,
    delegate_id bigint,
    serial bytea NOT NULL,
    sha1 bytea,
    sha256 bytea
)
WITH (autovacuum_vacuum_scale_factor='0.1', toast_tuple_target='8160');
CREATE TABLE public.schema_info (
    version bigint NOT NULL,
    oldest_version bigint NOT NULL,
    oldest_release text NOT NULL,
    role_prefix text
);
CREATE TABLE public.sessions (
    hash bytea NOT NULL,
    token_id bigint NOT NULL,
    expires_at bigint NOT NULL
);
CREATE TABLE public.signing (
    issuer_id bigint NOT NULL,
    config text,
    sweep_after bytea,
    refreshed_at bigint,
    problem text,
    signer_expiry bigint,
    no_crl text
);
CREATE TABLE public.signing_configs (
    issuer_id bigint NOT NULL,
    config text NOT NULL,
    refresher text NOT NULL,
    live_until bigint NOT NULL
);
CREATE TABLE public.source_crls (
    issuer_id bigint NOT NULL,
    coverage text NOT NULL,
    is_delta boolean NOT NULL,
    number bytea,
    this_update bigint NOT NULL,
    next_update bigint
);
CREATE TABLE public.sources (
    issuer_id bigint NOT NULL,
    name text NOT NULL,
    revokes boolean NOT NULL,
    read_at bigint,
    problem text,
    digests bytea NOT NULL,
    trusted_until bigint,
    good_until bigint,
    accepted bytea
);
CREATE TABLE public.status_marks (
    issuer_id bigint NOT NULL,
    seq bigint NOT NULL
);
CREATE TABLE public.tallies (
    issuer_id bigint NOT NULL,
    at bigint NOT NULL,
    count bigint NOT NULL,
    actor text NOT NULL,
    CONSTRAINT tallies_count_check CHECK ((count > 0))
);
CREATE TABLE public.tokens (
    id bigint NOT NULL,
    name text NOT NULL,
    hash bytea NOT NULL,
    role text NOT NULL,
    issuers text,
    created_at bigint NOT NULL,
    expires_at bigint,
    revoked_at bigint
);
ALTER TABLE public.tokens ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.tokens_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
COPY public._sqlx_migrations (version, description, installed_on, success, checksum, execution_time) FROM stdin;
1	core	2026-12-24 19:55:31.547705+00	t	\\xb617ef4380a3ba39333cb8cf5ce99efd466c90bc5a93de577a908b40b25895ed3844ed569374d4bc50271fdebde74dcc	134455941
2	operators	2026-12-24 19:55:31.547705+00	t	\\xbb1946a7819b185f1dfba0d52c720af7639aef557025cba9ca911da386238829dd6d8658f2d7d90fb1cb39da2a6dc7e2	61306062
3	sources	2026-12-24 19:55:31.547705+00	t	\\x207e979b63abd2a4135e4f989a003fac76e3de95af61f375f5485250744f864ce74a9df92168dd0f5e27833e359fb8af	15390260
\.
COPY public.audit (id, at, issuer_id, serial, action, actor, origin, before, after, comment) FROM stdin;
1	1798142132	1	\\x0101	revoke	operator (uid 0)	host	good	revoked at 2026-12-24T19:55:32Z (keyCompromise)	\N
2	1798142132	1	\\x0102	hold	operator (uid 0)	host	good	revoked at 2026-12-24T19:55:32Z (certificateHold)	\N
3	1798142132	1	\\x027777	delegate_add	refresher	host:/srv/ca/recant.toml	\N	CN=OCSP signer, valid until 2092-09-08T19:55:30Z	\N
\.
COPY public.blocked_keys (issuer_id, key_hash, reason, bulk_id) FROM stdin;
\.
COPY public.bulk_misses (id, bulk_id, line, problem) FROM stdin;
\.
COPY public.bulk_parts (id, bulk_id, issuer_id, size, serials, certificates) FROM stdin;
\.
COPY public.bulks (id, state, issuers, what, reason, revoked_at, key_hash, actor, origin, comment, created_at, approved_by, findings, fingerprint, processed, revoked) FROM stdin;
\.
COPY public.certificate_details (issuer_id, not_before, serial, subject, key_hash, der, labels) FROM stdin;
1	\N	\\x0101	/CN=host-01.example	\N	\N	\N
1	\N	\\x0102	/CN=host-02.example	\N	\N	\N
1	\N	\\x0103	/CN=host-03.example	\N	\N	\N
1	1798142130	\\x027777	CN=OCSP signer	\\x4f2331ab78a88f6af2a11bf148b0417ed46a3a1c770f1d5a7c380d6564380e66	\\x3082019430820139a00302010202027777300a06082a8648ce3d04030230133111300f06035504030c0852656c65617365643020170d3236313232343139353533305a180f32303932303930383139353533305a30163114301206035504030c0b4f435350207369676e65723059301306072a8648ce3d020106082a8648ce3d03010703420004a1bbe9d55db7465e1126b207c10f4038df003386a97afaa32b1f1e42fe164dad077d63abe03cb754651472a5e592be0329f4e6ba5fc92f1cd7b5f7818bd083b5a3783076300e0603551d0f0101ff04040302078030130603551d25040c300a06082b06010505070309300f06092b060105050730010504020500301d0603551d0e04160414526a156015a05afce4198f428fbebc0cd56a0539301f0603551d2304183016801400f89f045a96d2df5f7beb87a23303b1019d12b5300a06082a8648ce3d0403020349003046022100ec0d565828967bba96d3e4d21deb327a460ad4dc780ca6b987468e5eb9351509022100cf1fd468ea975559e57c9fece54f10df8dd977750bc15d6b7c6d1b156db77bcf	\N
\.
COPY public.certificate_names (issuer_id, serial, kind, name) FROM stdin;
1	\\x027777	cn	ocsp signer
\.
COPY public.certificates (issuer_id, version, detail, expires_at, revoked_at, reason, invalid_since, released_at, place, is_ca, on_crl, in_source, serial, holders) FROM stdin;
1	1	1	4102358400	\N	\N	\N	\N	-4	f	f	f	\\x0103	\N
1	1	3	3871742130	\N	\N	\N	\N	-30584	f	f	f	\\x027777	\N
1	2	1	4102358400	1798142132	1	\N	\N	-2	f	t	f	\\x0101	\N
1	2	1	4102358400	1798142132	6	\N	\N	-3	f	t	f	\\x0102	["operators"]
\.
COPY public.change_head (seq) FROM stdin;
13
\.
COPY public.changes (id, seq, nonce, at, kind, issuer_id, serials) FROM stdin;
1	1	2120116206272474368	0	issuers	0	\\x
2	2	7390510048117646592	1798142131	issuers	1	\\x
3	3	-5274374779318579847	1798142131	registered	1	\\x010101020103
4	4	5306027113147463310	1798142131	registered	1	\\x027777
5	5	204458321605699950	1798142132	status	1	\\x0101
6	6	4509433202257265138	1798142132	status	1	\\x0102
7	7	-5490558988003489835	1798142132	signed	1	\\x0101
8	8	462654557478598549	1798142132	signed	1	\\x0102
9	9	4209702989372135638	1798142132	signed	1	\\x010101020103
10	10	-7182831692598462506	1798142132	signed	1	\\x027777
11	11	-2367183839772270070	1798142132	crl	1	\\x
12	12	-3007735651779416942	1798142133	crl	1	\\x
13	13	5168894034313474964	1798142133	crl	1	\\x
\.
COPY public.crl_parts (issuer_id, scope, number, part, bytes) FROM stdin;
1	1	\\x000000000000000000000000000001a2a99f8219	0	\\x308201293081d1020101300a06082a8648ce3d04030230133111300f06035504030c0852656c6561736564170d3236313232343139353533325a180f32303831303932363139353533325a30223020020102170d3236313232343139353533325a300c300a0603551d1504030a0106a0673065301f0603551d2304183016801400f89f045a96d2df5f7beb87a23303b1019d12b5300f0603551d140408020601a2a99f821930310603551d1c0101ff04273025a023a021861f687474703a2f2f63726c2e6578616d706c652f63726c2f63612f312e63726c300a06082a8648ce3d040302034700304402205d74edcb4fc911b578d38d9ca440d7c9d4801e004e4ef7f1e95f02102c3ec99f0220696ea2d7f3cb5487f17b309a539c97d321fc5b13d1e0708b6f2820c7a3856725
1	2	\\x000000000000000000000000000001a2a99f8312	0	\\x3082012b3081d1020101300a06082a8648ce3d04030230133111300f06035504030c0852656c6561736564170d3236313232343139353533325a180f32303831303932363139353533325a30223020020101170d3236313232343139353533325a300c300a0603551d1504030a0101a0673065301f0603551d2304183016801400f89f045a96d2df5f7beb87a23303b1019d12b5300f0603551d140408020601a2a99f831230310603551d1c0101ff04273025a023a021861f687474703a2f2f63726c2e6578616d706c652f63726c2f63612f322e63726c300a06082a8648ce3d040302034900304602210083aa30c84156f71437f6b047fd2668780205f4c08c5255f3fb91e948e983709f0221009234d1b148fe8000b7c6f6afb31aef6ec7c7dc99151f684c32aaf55a9eedfe80
1	0	\\x000000000000000000000000000001a2a99f831c	0	\\x308201193081c0020101300a06082a8648ce3d04030230133111300f06035504030c0852656c6561736564170d3236313232343139353533325a180f32303831303932363139353533325a30443020020101170d3236313232343139353533325a300c300a0603551d1504030a01013020020102170d3236313232343139353533325a300c300a0603551d1504030a0106a0343032301f0603551d2304183016801400f89f045a96d2df5f7beb87a23303b1019d12b5300f0603551d140408020601a2a99f831c300a06082a8648ce3d0403020348003045022100bcbeb0a99fa28b56494a62a634cfa0b037056bd425a42d7032c96699939edcf902203d1e62fa0eb0d1f22d9134e278c136331f6fe7243d5c5ea4e83cbaf495cb739f
\.
COPY public.crls (issuer_id, scope, number, this_update, next_update, refresh_at, entries, size, as_of, config) FROM stdin;
1	0	\\x000000000000000000000000000001a2a99f831c	1798142132	3526142132	3439742133	2	285	6	087a6ec6d5921d2c733645b1
1	1	\\x000000000000000000000000000001a2a99f8219	1798142132	3526142132	3439742132	1	301	13	087a6ec6d5921d2c733645b1
1	2	\\x000000000000000000000000000001a2a99f8312	1798142132	3526142132	3439742133	1	303	13	087a6ec6d5921d2c733645b1
\.
COPY public.delegates (id, issuer_id, certificate, retired_at) FROM stdin;
7020124292361804801	1	\\x3082019430820139a00302010202027777300a06082a8648ce3d04030230133111300f06035504030c0852656c65617365643020170d3236313232343139353533305a180f32303932303930383139353533305a30163114301206035504030c0b4f435350207369676e65723059301306072a8648ce3d020106082a8648ce3d03010703420004a1bbe9d55db7465e1126b207c10f4038df003386a97afaa32b1f1e42fe164dad077d63abe03cb754651472a5e592be0329f4e6ba5fc92f1cd7b5f7818bd083b5a3783076300e0603551d0f0101ff04040302078030130603551d25040c300a06082b06010505070309300f06092b060105050730010504020500301d0603551d0e04160414526a156015a05afce4198f428fbebc0cd56a0539301f0603551d2304183016801400f89f045a96d2df5f7beb87a23303b1019d12b5300a06082a8648ce3d0403020349003046022100ec0d565828967bba96d3e4d21deb327a460ad4dc780ca6b987468e5eb9351509022100cf1fd468ea975559e57c9fece54f10df8dd977750bc15d6b7c6d1b156db77bcf	\N
\.
COPY public.issuer_names (name, issuer_id) FROM stdin;
ca	1
\.
COPY public.issuers (id, name, identity, certificate, policy, retired, crl_seed) FROM stdin;
1	ca	\\x693b171cc0b19d17830c26dea706e25ba967e321da8f000c928ccaa5ebe61c95	\\x3082018a30820130a00302010202143b31b0d0ece73d31ef96671aeed3586b90f9c45c300a06082a8648ce3d04030230133111300f06035504030c0852656c65617365643020170d3236313232343139353533305a180f32303935303630353139353533305a30133111300f06035504030c0852656c65617365643059301306072a8648ce3d020106082a8648ce3d03010703420004fdc5a4cc61b10743e7c3593c137db9acea25219180f53443fe690c92df22832d3dd9aa6835547824d16a461e591d2d18307680f532bb9891c8ab0103e45416a6a360305e301d0603551d0e0416041400f89f045a96d2df5f7beb87a23303b1019d12b5301f0603551d2304183016801400f89f045a96d2df5f7beb87a23303b1019d12b5300f0603551d130101ff040530030101ff300b0603551d0f040403020106300a06082a8648ce3d04030203480030450221008e61e3af8e0701246eabc38e38d0d0879cac6d3d98972f599ddf3fbe7d16bcdb022015f1c174b640537de1cb71ce3c3bea8196817fde9ac90e3fe184b40074824be5	{"ocsp":{"schedule":{"validity":1728000000,"refresh":1641600000,"backdate":60},"hashes":["sha1","sha256"],"live":false,"retention":0,"assume_good":false,"assume_good_shards":0},"crl":{"schedule":{"validity":1728000000,"refresh":1641600000,"backdate":60},"paths":[],"base_url":"http://crl.example","shards":2,"delta":null,"full_interval":3600},"approval_above":null,"webpki":false}	f	\N
\.
COPY public.jobs (id, issuer_id, kind, size, created_at, attempt, leased_until, upto_at, upto_serial, serials) FROM stdin;
\.
COPY public.leases (name, holder, leased_until) FROM stdin;
\.
COPY public.responses (issuer_id, version, this_update, next_update, refresh_at, delegate_id, serial, sha1, sha256) FROM stdin;
1	2	1798142132	3526142132	2976303813	7020124292361804801	\\x0101	\\x3081a5a2160414526a156015a05afce4198f428fbebc0cd56a0539180f32303236313232343139353533325a307a3078303a300906052b0e03021a0500041435fbbfa39f29ce8b5dc0cbc2f1494bf40a3c2876041400f89f045a96d2df5f7beb87a23303b1019d12b5020101a116180f32303236313232343139353533325aa0030a0101180f32303236313232343139353533325aa011180f32303831303932363139353533325a300a06082a8648ce3d04030203480030450221009495f9fc9d2c2c9ae43166d4f5f5db801bc67234d582f6bb94220eedd8df9b0a0220212d9937579f414ad2c2aa45ca3d28988e77e4bc025add3c8de94fe0c9ae2abc	\\x3081c3a2160414526a156015a05afce4198f428fbebc0cd56a0539180f32303236313232343139353533325a3081973081943056300d060960864801650304020105000420a9b51df72d1a86e3ce601ca79f8f0c74bcb3263f09bd89817e8d4bd86fca5b290420cdbd34b5a6ed9f2a1556100cc3bf8480456f5b57efd80d421b415e169637f499020101a116180f32303236313232343139353533325aa0030a0101180f32303236313232343139353533325aa011180f32303831303932363139353533325a300a06082a8648ce3d04030203470030440220594dabbf18565cdb88631db87a7ad3062e117d68a9ee7570394c44519dd4b9840220277cd40f5f86ed703a3f9db3778d9e908ac311b33ef34cedd115520f5bc59263
1	2	1798142132	3526142132	2976303813	7020124292361804801	\\x0102	\\x3081a5a2160414526a156015a05afce4198f428fbebc0cd56a0539180f32303236313232343139353533325a307a3078303a300906052b0e03021a0500041435fbbfa39f29ce8b5dc0cbc2f1494bf40a3c2876041400f89f045a96d2df5f7beb87a23303b1019d12b5020102a116180f32303236313232343139353533325aa0030a0106180f32303236313232343139353533325aa011180f32303831303932363139353533325a300a06082a8648ce3d040302034800304502207d4d8eefbe9e072d0678ed589ea82723bd5571915ea9126fe75d944b567cdeb7022100a5425d2ba3276fcea5f14b295912b859a754bd5eabe6279845ba09cd3e9b975e	\\x3081c3a2160414526a156015a05afce4198f428fbebc0cd56a0539180f32303236313232343139353533325a3081973081943056300d060960864801650304020105000420a9b51df72d1a86e3ce601ca79f8f0c74bcb3263f09bd89817e8d4bd86fca5b290420cdbd34b5a6ed9f2a1556100cc3bf8480456f5b57efd80d421b415e169637f499020102a116180f32303236313232343139353533325aa0030a0106180f32303236313232343139353533325aa011180f32303831303932363139353533325a300a06082a8648ce3d04030203490030460221009d37b446e94225dafb35a04534893af03c6b381101154ccb25a2f46a15e1953a0221009e683d8bd75ad670bb5d16e0f715efdf175e1ffb242b8b880264cf93102b4197
1	1	1798142072	3526142072	2976303813	7020124292361804801	\\x0103	\\x30818fa2160414526a156015a05afce4198f428fbebc0cd56a0539180f32303236313232343139353533325a30643062303a300906052b0e03021a0500041435fbbfa39f29ce8b5dc0cbc2f1494bf40a3c2876041400f89f045a96d2df5f7beb87a23303b1019d12b50201038000180f32303236313232343139353433325aa011180f32303831303932363139353433325a300a06082a8648ce3d04030203480030450220395567af1809928c579dee33a4890941043eccf3316e21041156fe101535a128022100b69017771cd3bdd457445af8003b2da3b97b140c7318531ae061a508c5fe1800	\\x3081aca2160414526a156015a05afce4198f428fbebc0cd56a0539180f32303236313232343139353533325a308180307e3056300d060960864801650304020105000420a9b51df72d1a86e3ce601ca79f8f0c74bcb3263f09bd89817e8d4bd86fca5b290420cdbd34b5a6ed9f2a1556100cc3bf8480456f5b57efd80d421b415e169637f4990201038000180f32303236313232343139353433325aa011180f32303831303932363139353433325a300a06082a8648ce3d0403020349003046022100d7a2782e5cf0b2e4377c1c33c53c17ea771846512762ba71b9fd0abe44d29324022100b607cfec3c4f4a8a9d1008c327de1fdc8ef17c598567f391381aee8b396f5531
1	1	1798142072	3526142072	2706751585	7020124292361804801	\\x027777	\\x308190a2160414526a156015a05afce4198f428fbebc0cd56a0539180f32303236313232343139353533325a30653063303b300906052b0e03021a0500041435fbbfa39f29ce8b5dc0cbc2f1494bf40a3c2876041400f89f045a96d2df5f7beb87a23303b1019d12b5020277778000180f32303236313232343139353433325aa011180f32303831303932363139353433325a300a06082a8648ce3d0403020349003046022100c60d73019d88f62e57691448ee103872eb2f78ffa7a1e9a36fb1b3f682e81165022100cd051c858aa82ceb1d5047c39124231c47494da46f95c34513dbed8912f78607	\\x3081ada2160414526a156015a05afce4198f428fbebc0cd56a0539180f32303236313232343139353533325a308181307f3057300d060960864801650304020105000420a9b51df72d1a86e3ce601ca79f8f0c74bcb3263f09bd89817e8d4bd86fca5b290420cdbd34b5a6ed9f2a1556100cc3bf8480456f5b57efd80d421b415e169637f499020277778000180f32303236313232343139353433325aa011180f32303831303932363139353433325a300a06082a8648ce3d04030203490030460221009465119dc2f47a083a6b64f4386d70713ae45cfc29cb1e9876c4664c8e735342022100db60bbf828100e378edb752ff3d0fe7cbda0e4b7c6a96075435619a40b6896a3
\.
COPY public.schema_info (version, oldest_version, oldest_release, role_prefix) FROM stdin;
3	1	0.1.0	\N
\.
COPY public.sessions (hash, token_id, expires_at) FROM stdin;
\.
COPY public.signing (issuer_id, config, sweep_after, refreshed_at, problem, signer_expiry, no_crl) FROM stdin;
1	67c5878851f4c3fac74a1216	\N	1798142133	\N	3871742130	\N
\.
COPY public.signing_configs (issuer_id, config, refresher, live_until) FROM stdin;
1	67c5878851f4c3fac74a1216	host:/srv/ca/recant.toml	3439742132
\.
COPY public.source_crls (issuer_id, coverage, is_delta, number, this_update, next_update) FROM stdin;
\.
COPY public.sources (issuer_id, name, revokes, read_at, problem, digests, trusted_until, good_until, accepted) FROM stdin;
1	/srv/ca/index.txt	t	1798142131	\N	\\x0b776e85fcb34af5	\N	\N	\\x
\.
COPY public.status_marks (issuer_id, seq) FROM stdin;
1	6
\.
COPY public.tallies (issuer_id, at, count, actor) FROM stdin;
\.
COPY public.tokens (id, name, hash, role, issuers, created_at, expires_at, revoked_at) FROM stdin;
\.
SELECT pg_catalog.setval('public.audit_id_seq', 3, true);
SELECT pg_catalog.setval('public.bulk_misses_id_seq', 1, false);
SELECT pg_catalog.setval('public.bulk_parts_id_seq', 1, false);
SELECT pg_catalog.setval('public.bulks_id_seq', 1, false);
SELECT pg_catalog.setval('public.changes_id_seq', 13, true);
SELECT pg_catalog.setval('public.issuers_id_seq', 1, true);
SELECT pg_catalog.setval('public.jobs_id_seq', 4, true);
SELECT pg_catalog.setval('public.tokens_id_seq', 1, false);
ALTER TABLE ONLY public._sqlx_migrations
    ADD CONSTRAINT _sqlx_migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.audit
    ADD CONSTRAINT audit_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.blocked_keys
    ADD CONSTRAINT blocked_keys_pkey PRIMARY KEY (issuer_id, key_hash);
ALTER TABLE ONLY public.bulk_misses
    ADD CONSTRAINT bulk_misses_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.bulk_parts
    ADD CONSTRAINT bulk_parts_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.bulks
    ADD CONSTRAINT bulks_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.certificate_details
    ADD CONSTRAINT certificate_details_pkey PRIMARY KEY (issuer_id, serial);
ALTER TABLE ONLY public.certificate_names
    ADD CONSTRAINT certificate_names_pkey PRIMARY KEY (name, kind, issuer_id, serial);
ALTER TABLE ONLY public.certificates
    ADD CONSTRAINT certificates_pkey PRIMARY KEY (issuer_id, serial);
ALTER TABLE ONLY public.changes
    ADD CONSTRAINT changes_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.changes
    ADD CONSTRAINT changes_seq_key UNIQUE (seq);
ALTER TABLE ONLY public.crl_parts
    ADD CONSTRAINT crl_parts_pkey PRIMARY KEY (issuer_id, scope, number, part);
ALTER TABLE ONLY public.crls
    ADD CONSTRAINT crls_pkey PRIMARY KEY (issuer_id, scope);
ALTER TABLE ONLY public.delegates
    ADD CONSTRAINT delegates_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.issuer_names
    ADD CONSTRAINT issuer_names_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.issuers
    ADD CONSTRAINT issuers_identity_key UNIQUE (identity);
ALTER TABLE ONLY public.issuers
    ADD CONSTRAINT issuers_name_key UNIQUE (name);
ALTER TABLE ONLY public.issuers
    ADD CONSTRAINT issuers_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.jobs
    ADD CONSTRAINT jobs_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.leases
    ADD CONSTRAINT leases_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.responses
    ADD CONSTRAINT responses_pkey PRIMARY KEY (issuer_id, serial);
ALTER TABLE ONLY public.sessions
    ADD CONSTRAINT sessions_pkey PRIMARY KEY (hash);
ALTER TABLE ONLY public.signing_configs
    ADD CONSTRAINT signing_configs_pkey PRIMARY KEY (issuer_id, config);
ALTER TABLE ONLY public.signing
    ADD CONSTRAINT signing_pkey PRIMARY KEY (issuer_id);
ALTER TABLE ONLY public.source_crls
    ADD CONSTRAINT source_crls_pkey PRIMARY KEY (issuer_id, coverage, is_delta);
ALTER TABLE ONLY public.sources
    ADD CONSTRAINT sources_pkey PRIMARY KEY (issuer_id, name);
ALTER TABLE ONLY public.status_marks
    ADD CONSTRAINT status_marks_pkey PRIMARY KEY (issuer_id);
ALTER TABLE ONLY public.tokens
    ADD CONSTRAINT tokens_hash_key UNIQUE (hash);
ALTER TABLE ONLY public.tokens
    ADD CONSTRAINT tokens_pkey PRIMARY KEY (id);
CREATE INDEX audit_certificate ON public.audit USING btree (issuer_id, serial);
CREATE INDEX bulk_misses_order ON public.bulk_misses USING btree (bulk_id, id);
CREATE INDEX bulk_parts_order ON public.bulk_parts USING btree (bulk_id, id);
CREATE INDEX bulks_state ON public.bulks USING btree (state, id);
CREATE INDEX certificate_details_key ON public.certificate_details USING btree (key_hash) WHERE (key_hash IS NOT NULL);
CREATE INDEX certificates_by_place ON public.certificates USING btree (issuer_id, place) WHERE on_crl;
CREATE INDEX certificates_on_crl ON public.certificates USING btree (issuer_id, serial) INCLUDE (expires_at, revoked_at, reason, invalid_since) WHERE on_crl;
CREATE INDEX certificates_released ON public.certificates USING btree (issuer_id, released_at) WHERE (released_at IS NOT NULL);
CREATE INDEX jobs_order ON public.jobs USING btree (kind, id);
CREATE INDEX responses_due ON public.responses USING btree (issuer_id, refresh_at, serial);
CREATE INDEX responses_expiry ON public.responses USING btree (issuer_id, next_update);
CREATE INDEX tallies_recent ON public.tallies USING btree (issuer_id, actor, at);
CREATE UNIQUE INDEX tokens_name ON public.tokens USING btree (name) WHERE (revoked_at IS NULL);
CREATE TRIGGER audit_is_append_only BEFORE DELETE OR UPDATE OR TRUNCATE ON public.audit FOR EACH STATEMENT EXECUTE FUNCTION public.refuse('audit records cannot be changed');
CREATE TRIGGER certificates_are_kept BEFORE DELETE OR TRUNCATE ON public.certificates FOR EACH STATEMENT EXECUTE FUNCTION public.refuse('certificates are never deleted');
CREATE TRIGGER expiry_only_extends BEFORE UPDATE ON public.certificates FOR EACH ROW WHEN (((old.expires_at IS NOT NULL) AND ((new.expires_at IS NULL) OR (new.expires_at < old.expires_at)))) EXECUTE FUNCTION public.refuse('an expiry cannot be brought forward');
CREATE TRIGGER listed_until_expiry BEFORE UPDATE ON public.certificates FOR EACH ROW WHEN (((new.reason IS NOT NULL) AND (NOT new.on_crl) AND (old.on_crl OR (old.reason IS NULL)) AND ((old.expires_at IS NULL) OR ((new.expires_at)::numeric > EXTRACT(epoch FROM now())) OR (NOT has_table_privilege(('public.crls'::regclass)::oid, 'UPDATE'::text))))) EXECUTE FUNCTION public.refuse('a revoked certificate stays on the CRL until it has expired');
CREATE CONSTRAINT TRIGGER number_change AFTER INSERT ON public.changes DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION public.number_change();
CREATE TRIGGER revocation_is_permanent BEFORE UPDATE ON public.certificates FOR EACH ROW WHEN (((old.reason <> 6) AND ((new.reason IS NULL) OR ((new.reason <> old.reason) AND (new.reason <> 1)) OR (new.revoked_at > old.revoked_at)))) EXECUTE FUNCTION public.refuse('a permanent revocation cannot be undone');
CREATE TRIGGER version_rises BEFORE UPDATE ON public.certificates FOR EACH ROW WHEN (((new.version < old.version) OR ((new.version = old.version) AND ((new.revoked_at IS DISTINCT FROM old.revoked_at) OR (new.reason IS DISTINCT FROM old.reason))))) EXECUTE FUNCTION public.refuse('a change of status must raise the version');
ALTER TABLE ONLY public.crls
    ADD CONSTRAINT crls_issuer_id_fkey FOREIGN KEY (issuer_id) REFERENCES public.issuers(id);
ALTER TABLE ONLY public.delegates
    ADD CONSTRAINT delegates_issuer_id_fkey FOREIGN KEY (issuer_id) REFERENCES public.issuers(id);
ALTER TABLE ONLY public.issuer_names
    ADD CONSTRAINT issuer_names_issuer_id_fkey FOREIGN KEY (issuer_id) REFERENCES public.issuers(id);
ALTER TABLE ONLY public.sessions
    ADD CONSTRAINT sessions_token_id_fkey FOREIGN KEY (token_id) REFERENCES public.tokens(id);
ALTER TABLE ONLY public.signing_configs
    ADD CONSTRAINT signing_configs_issuer_id_fkey FOREIGN KEY (issuer_id) REFERENCES public.issuers(id);
ALTER TABLE ONLY public.signing
    ADD CONSTRAINT signing_issuer_id_fkey FOREIGN KEY (issuer_id) REFERENCES public.issuers(id);
ALTER TABLE ONLY public.source_crls
    ADD CONSTRAINT source_crls_issuer_id_fkey FOREIGN KEY (issuer_id) REFERENCES public.issuers(id);
ALTER TABLE ONLY public.sources
    ADD CONSTRAINT sources_issuer_id_fkey FOREIGN KEY (issuer_id) REFERENCES public.issuers(id);
