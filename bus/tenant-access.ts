/**
 * How a user who may view one namespace asks the operator about it. The API server's proxy passes on no identity, so the user shows a
 * token, which the operator puts where Kubernetes lets only that namespace's viewers read it.
 */

import { QUERIES, type QueryName } from './view.ts';

/** The ConfigMap with a namespace's token, and the ClusterRole whose annotations say where the operator is. */
export const ACCESS_OBJECT = 'access.grovecast.io';
export const ACCESS_ROLE_PATH = `/apis/rbac.authorization.k8s.io/v1/clusterroles/${ACCESS_OBJECT}`;
export const SERVICE_ANNOTATIONS = { namespace: 'grovecast.io/service-namespace', name: 'grovecast.io/service-name' };

export const accessConfigMapPath = (namespace: string): string =>
  `/api/v1/namespaces/${encodeURIComponent(namespace)}/configmaps/${ACCESS_OBJECT}`;

/** A header, unlike a query parameter, stays out of the API server's audit log. */
export const TOKEN_HEADER = 'grovecast-token';
/** The version, the end of its life in Unix seconds, and the signature. */
export const TOKEN_FORM = /^1\.(\d{1,12})\.[\w-]{43}$/;
/** A POST with `?namespace=` has the operator write a new token into that namespace. */
export const TOKEN_PATH = '/v1/token';

/** Tenants may put each question that names a namespace, except `trace`, which probes between any two nodes. */
export const TENANT_QUERIES = (Object.keys(QUERIES) as QueryName[]).filter(
  (name) => 'namespace' in QUERIES[name].question.shape && name !== 'trace',
);
