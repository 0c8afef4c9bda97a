# Takes the archive of "make dist":
#   rpmbuild -bb --define 'pgmajorversion 18' --define "_sourcedir $PWD" deploy/rpm/aset_alt.spec

%global sname aset_alt
%{!?pgmajorversion:%global pgmajorversion 18}
%{!?pginstdir:%global pginstdir /usr/pgsql-%{pgmajorversion}}

Summary:	Memory limits and a faster allocator for PostgreSQL
Name:		%{sname}_%{pgmajorversion}
Version:	1.2.0
Release:	1%{?dist}
License:	PostgreSQL
Source0:	%{sname}-%{version}.zip
BuildRequires:	gcc make unzip postgresql%{pgmajorversion}-devel
Requires:	postgresql%{pgmajorversion}-server
ExclusiveArch:	x86_64 aarch64

%description
aset_alt replaces AllocSet under a stock PostgreSQL server with a faster
allocator. It adds memory limits for a statement, a backend and the cluster,
and SQL functions to inspect memory contexts.

%prep
%setup -q -n %{sname}-%{version}

%build
PATH=%{pginstdir}/bin:$PATH USE_PGXS=1 %{__make} %{?_smp_mflags}

%install
%{__rm} -rf %{buildroot}
PATH=%{pginstdir}/bin:$PATH USE_PGXS=1 %{__make} install DESTDIR=%{buildroot}
%{__install} -D -m 644 README.md %{buildroot}%{pginstdir}/doc/extension/README-%{sname}.md

%files
%license LICENSE
%doc %{pginstdir}/doc/extension/README-%{sname}.md
%doc docs deploy
%{pginstdir}/lib/%{sname}.so
%{pginstdir}/share/extension/%{sname}.control
%{pginstdir}/share/extension/%{sname}--*.sql
%{pginstdir}/include/server/extension/%{sname}/

%changelog
* Thu Dec 24 2026 Asetalt maintainers <maintainers@users.noreply.asetalt.example> - 1.2.0-1
- New release; debian/changelog lists what it has changed.

* Mon Dec 21 2026 Asetalt maintainers <maintainers@users.noreply.asetalt.example> - 1.1.0-1
- First RPM; debian/changelog lists what each release has changed.
